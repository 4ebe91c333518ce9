"""The convexity theorem, tested along segments."""
