"""The command ``python -m experiments.lorenz``."""

from .accuracy.lorenz import *

if __name__ == "__main__":
    main()
