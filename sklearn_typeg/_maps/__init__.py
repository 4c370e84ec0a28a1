"""Grids and polygons, and the rows of X that stand for them."""
