"""The pricing equation of a diffusion, on a grid."""
