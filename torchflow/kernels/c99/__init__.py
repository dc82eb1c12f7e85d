"""The back end that prints a schedule as plain C99, for one sequence and without gradients."""
