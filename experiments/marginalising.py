"""The command ``python -m experiments.marginalising``."""

from .accuracy.marginalising import *

if __name__ == "__main__":
    main()
