"""The terms of an energy, and the costs that they become in a step."""
