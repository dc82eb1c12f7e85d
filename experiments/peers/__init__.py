"""Other libraries' filters. Each ``run_*.py`` is a script for that library's own environment."""
