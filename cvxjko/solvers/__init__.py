"""`solve`, the three methods, and the state that they share."""
