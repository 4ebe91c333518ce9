"""What is to be minimized: measures, energy terms, gradient rules and steps."""
