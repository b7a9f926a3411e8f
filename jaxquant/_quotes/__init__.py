"""Option quotes, and the files they come in."""
