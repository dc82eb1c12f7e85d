"""The command ``python -m experiments.gpu``."""

from .speed.gpu import *

if __name__ == "__main__":
    main()
