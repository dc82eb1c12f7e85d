"""Updates in sequence: the particle filter, its state and its result."""
