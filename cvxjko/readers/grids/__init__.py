"""The forms in which a density on a grid is saved."""
