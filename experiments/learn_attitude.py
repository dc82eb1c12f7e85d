"""The command ``python -m experiments.learn_attitude``."""

from .manifolds.learn_attitude import *

if __name__ == "__main__":
    main()
