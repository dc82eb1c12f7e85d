"""The command ``python -m experiments.recovery``."""

from .fitting.recovery import *

if __name__ == "__main__":
    main()
