"""Show a filter's states and results."""
