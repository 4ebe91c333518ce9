"""Time stepping and sweeps."""
