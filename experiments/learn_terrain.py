"""The command ``python -m experiments.learn_terrain``."""

from .learning.learn_terrain import *

if __name__ == "__main__":
    main()
