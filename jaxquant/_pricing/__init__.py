"""The pricing methods, and the functions that choose between them."""
