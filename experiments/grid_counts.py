"""The command ``python -m experiments.grid_counts``."""

from .accuracy.grid_counts import *

if __name__ == "__main__":
    main()
