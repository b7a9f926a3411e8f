"""The cosine recursion, for models with independent increments."""
