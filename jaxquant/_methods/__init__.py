"""The numerics. A method reads descriptions of a model and a product, and never their classes."""
