"""The command ``python -m experiments.extensions``."""

from .accuracy.extensions import *

if __name__ == "__main__":
    main()
