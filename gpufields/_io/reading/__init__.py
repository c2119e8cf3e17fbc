"""Users' files: tables of samples, and the grids of rasters."""
