"""The command ``python -m experiments.fit_nile``."""

from .learning.fit_nile import *

if __name__ == "__main__":
    main()
