"""Users' files: `reading` takes in tables and rasters, and `writing` saves fields in each format."""
