"""`price`, `estimate` and `simulate`, and the choice of a method."""
