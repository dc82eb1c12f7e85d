"""One importance-sampling update: a proposal with resampling, moves or annealing."""
