"""From any NumPyro model to plain arrays of estimates or draws. Nothing here is public."""
