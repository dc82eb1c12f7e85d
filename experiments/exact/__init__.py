"""Exact answers to compare with: the Kalman filter, a grid, and quadrature."""
