"""Text and stored arrays as tables of numbers."""
