"""The command ``python -m experiments.scaling``."""

from .speed.scaling import *

if __name__ == "__main__":
    main()
