"""Maximum likelihood on real and simulated data."""
