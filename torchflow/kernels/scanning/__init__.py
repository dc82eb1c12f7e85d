"""A whole step, recorded once, and run for many steps and sequences in one call."""
