"""Domains, Laguerre cells and their derivatives. Knows nothing of energies or cvxpy."""
