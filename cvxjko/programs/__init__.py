"""A step written as a cvxpy problem."""
