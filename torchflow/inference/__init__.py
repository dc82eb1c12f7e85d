"""Methods that take a filter: fixed-lag smoothing and particle MCMC."""
