"""The command ``python -m experiments.dhaka``."""

from .fitting.dhaka import *

if __name__ == "__main__":
    main()
