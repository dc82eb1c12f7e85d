"""The command ``python -m experiments.recordings``."""

from .speed.recordings import *

if __name__ == "__main__":
    main()
