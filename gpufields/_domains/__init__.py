"""Grids, and regions within them."""
