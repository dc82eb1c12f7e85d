"""The command ``python -m experiments.paper_tables``."""

from .replication.paper_tables import *

if __name__ == "__main__":
    main()
