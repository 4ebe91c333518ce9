"""Cells as plain cvxpy variables, for problems that users type."""
