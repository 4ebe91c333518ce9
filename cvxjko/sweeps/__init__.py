"""One function over a grid of parameters."""
