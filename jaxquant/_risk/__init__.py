"""Greeks and model risk."""
