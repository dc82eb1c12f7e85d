"""Training scripts to copy, and the loop that they share."""
