"""The command ``python -m experiments.hand_loops``."""

from .speed.hand_loops import *

if __name__ == "__main__":
    main()
