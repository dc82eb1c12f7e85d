"""Tensors, small matrices, weights, random draws and checks."""
