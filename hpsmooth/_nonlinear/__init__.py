"""Sequential quadratic programming, for a task that is not one convex program."""
