"""Methods that take a filter: fixed-lag smoothing, twisting and particle MCMC."""
