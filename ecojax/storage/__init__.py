"""Results and checkpoints in netCDF files, and in ArviZ's containers. Nothing is public."""
