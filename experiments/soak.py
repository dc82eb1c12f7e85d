"""The command ``python -m experiments.soak``."""

from .speed.soak import *

if __name__ == "__main__":
    main()
