"""The driver that runs any filter, and the states and results that it returns."""
