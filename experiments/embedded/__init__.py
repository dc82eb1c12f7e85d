"""Exported filters: building them, timing them, and a rival written by hand."""
