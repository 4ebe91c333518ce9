"""`method="newton"`: an interior-point method, and the damped one of the `steiner` rule."""
