"""The filter that keeps one step at a time."""
