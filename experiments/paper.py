"""Reproduce the paper: its figures, then its tables."""

from . import paper_figures, paper_tables

if __name__ == "__main__":
    paper_figures.main()
    paper_tables.main()
