"""Models whose variance, or whose clock, is a random process."""
