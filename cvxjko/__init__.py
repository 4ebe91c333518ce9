"""Certified JKO steps and Wasserstein gradient flows in the plane."""
