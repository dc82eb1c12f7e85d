"""The command ``python -m experiments.attitude``."""

from .manifolds.attitude import *

if __name__ == "__main__":
    main()
