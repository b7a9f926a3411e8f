"""The dynamics of the asset relative to its forward, one family a file."""
