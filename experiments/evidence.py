"""The command ``python -m experiments.evidence``."""

from .accuracy.evidence import *

if __name__ == "__main__":
    main()
