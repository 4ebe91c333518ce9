"""Clouds of particles to start from."""
