"""What a user's function is made of, and whether it has changed."""
