"""The command ``python -m experiments.launches``."""

from .speed.launches import *

if __name__ == "__main__":
    main()
