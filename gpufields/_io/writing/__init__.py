"""Writers for each file format, chosen by suffix in `files.py`, and the conversion of fields to xarray."""
