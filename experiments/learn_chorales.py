"""The command ``python -m experiments.learn_chorales``."""

from .learning.learn_chorales import *

if __name__ == "__main__":
    main()
