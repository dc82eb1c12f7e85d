"""The command ``python -m experiments.networks``."""

from .speed.networks import *

if __name__ == "__main__":
    main()
