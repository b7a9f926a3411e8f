"""Models with independent increments, and the fractional diffusion built on them."""
