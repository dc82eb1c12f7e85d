"""Sequential Monte Carlo: the particle filter, and the parts that it is made of."""
