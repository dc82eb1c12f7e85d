"""The command ``python -m experiments.measles``."""

from .speed.measles import *

if __name__ == "__main__":
    main()
