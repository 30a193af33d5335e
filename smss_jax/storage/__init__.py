"""Results and checkpoints as netCDF files, with no pickle."""
