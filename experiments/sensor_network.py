"""The command ``python -m experiments.sensor_network``."""

from .accuracy.sensor_network import *

if __name__ == "__main__":
    main()
