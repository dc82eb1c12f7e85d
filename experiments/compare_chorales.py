"""The command ``python -m experiments.compare_chorales``."""

from .learning.compare_chorales import *

if __name__ == "__main__":
    main()
