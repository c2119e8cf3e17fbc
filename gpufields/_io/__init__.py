"""File input and output: `reading` parses tables and rasters, and `writing` saves fields in each format."""
