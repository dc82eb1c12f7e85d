"""The command ``python -m experiments.benchmark``."""

from .speed.benchmark import *

if __name__ == "__main__":
    main()
