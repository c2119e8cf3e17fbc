"""Standard normals from a seed."""
