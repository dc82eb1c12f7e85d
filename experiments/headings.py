"""The command ``python -m experiments.headings``."""

from .manifolds.headings import *

if __name__ == "__main__":
    main()
