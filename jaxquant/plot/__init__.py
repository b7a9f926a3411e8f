"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from ._models import densities, parameter_history, paths
from ._quotes import residuals, smile, surface, vega_by_quote
from ._risk import hedging_errors, price_by

__all__ = [
    "densities",
    "hedging_errors",
    "parameter_history",
    "paths",
    "price_by",
    "residuals",
    "smile",
    "surface",
    "vega_by_quote",
]
