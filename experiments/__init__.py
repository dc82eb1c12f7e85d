"""Measurements through the public interface. Run each as ``python -m experiments.NAME``."""
