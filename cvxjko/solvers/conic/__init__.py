"""`method="conic"`: the exact cone program."""
