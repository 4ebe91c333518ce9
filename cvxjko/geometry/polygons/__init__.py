"""Cells in a convex polygon, and what the cells of a room share with them."""
