"""Solver comparison, convexity checks, exact solutions and convergence studies."""
