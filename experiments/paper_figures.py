"""The command ``python -m experiments.paper_figures``."""

from .replication.paper_figures import *

if __name__ == "__main__":
    main()
