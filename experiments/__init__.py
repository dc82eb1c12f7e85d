"""Measurements through the public interface.

Each command ``python -m experiments.NAME`` is a file here. The folders hold what they share.
"""
