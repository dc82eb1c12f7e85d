"""The command ``python -m experiments.gaussians``."""

from .speed.gaussians import *

if __name__ == "__main__":
    main()
