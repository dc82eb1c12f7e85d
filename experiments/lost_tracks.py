"""The command ``python -m experiments.lost_tracks``."""

from .accuracy.lost_tracks import *

if __name__ == "__main__":
    main()
