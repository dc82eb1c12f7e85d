"""The command ``python -m experiments.twisting``."""

from .accuracy.twisting import *

if __name__ == "__main__":
    main()
