"""The command ``python -m experiments.acoustic``."""

from .accuracy.acoustic import *

if __name__ == "__main__":
    main()
