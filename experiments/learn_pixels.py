"""The command ``python -m experiments.learn_pixels``."""

from .learning.learn_pixels import *

if __name__ == "__main__":
    main()
