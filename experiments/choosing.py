"""The command ``python -m experiments.choosing``."""

from .accuracy.choosing import *

if __name__ == "__main__":
    main()
