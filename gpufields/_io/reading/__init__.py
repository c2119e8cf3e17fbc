"""Readers for tables of measurements (`table.py`), raster values (`images.py`) and grids (`rasters.py`)."""
