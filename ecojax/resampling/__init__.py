"""Batches of fits, the bootstrap and study design. `ecojax` has the public names."""
