"""The command ``python -m experiments.calibrate_robot``."""

from .learning.calibrate_robot import *

if __name__ == "__main__":
    main()
