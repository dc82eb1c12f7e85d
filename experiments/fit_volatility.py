"""The command ``python -m experiments.fit_volatility``."""

from .learning.fit_volatility import *

if __name__ == "__main__":
    main()
