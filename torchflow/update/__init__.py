"""One whitened Bayesian update per particle, which is all that a proposal sees."""
