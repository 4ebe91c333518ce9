"""Formulas in text, such as "(x^2 - 1)^2 + y^2". They are parsed, and never run as code."""
