"""Turn a function of tensors into a program of scalars, for any back end."""
