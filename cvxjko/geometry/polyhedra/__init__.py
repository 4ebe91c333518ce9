"""Exact cells in space."""
