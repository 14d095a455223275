"""A model with its estimates or draws, and what follows from them. Nothing is public."""
