"""The command ``python -m experiments.trust``."""

from .accuracy.trust import *

if __name__ == "__main__":
    main()
