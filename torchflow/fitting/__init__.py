"""Maximum likelihood: the search, its standard errors and its intervals."""
