"""Array and sparse-matrix routines that the geometry and the solvers share."""
