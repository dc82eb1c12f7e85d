"""The command ``python -m experiments.compare_pixels``."""

from .learning.compare_pixels import *

if __name__ == "__main__":
    main()
