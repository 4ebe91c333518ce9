"""The floating-point certificate: a lower bound on a step's optimum."""
