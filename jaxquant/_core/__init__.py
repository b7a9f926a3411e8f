"""Parameters, derivative rules, compiling and precision, on which all else rests."""
