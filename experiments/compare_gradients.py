"""The command ``python -m experiments.compare_gradients``."""

from .speed.compare_gradients import *

if __name__ == "__main__":
    main()
