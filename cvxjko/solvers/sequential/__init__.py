"""`method="scp"`: the sequential convex program."""
