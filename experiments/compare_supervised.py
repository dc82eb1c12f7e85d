"""The command ``python -m experiments.compare_supervised``."""

from .learning.compare_supervised import *

if __name__ == "__main__":
    main()
