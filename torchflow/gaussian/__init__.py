"""Filters that carry Gaussians: Kalman's for nonlinear models, mixtures of those, and ensembles."""
