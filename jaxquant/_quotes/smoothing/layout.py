"""The spline's discrete choices: its knots, its slices, and which quote goes where.

None of them moves when the quotes move a little, so the fit has a derivative with them held fixed.
"""

from typing import Any, NamedTuple

import numpy as np

from .observations import Observations

# Knots are this far apart in arcsinh of the log-moneyness over the shortest expiry's deviation.
_SPACING = 0.1
# Slices are added until neighbours are within this ratio of maturities.
_RATIO = 1.25
_BINS_PER_DEVIATION = 8


class Layout(NamedTuple):
    knots: Any
    expiries: Any
    times: Any
    # From total variances at the expiries to those at the times.
    interpolation: Any
    # For each expiry, two quotes whose mean variance is that near the forward.
    central: Any
    # The quotes that are fitted, each with its slice and the knot below it.
    fitted: Any
    row: Any
    cell: Any
    # The quotes that shape the guide, each with its place in a table of bins by expiry. A bin holds
    # nearby strikes, and `bin_sizes` counts its quotes.
    guiding: Any
    bin: Any
    bin_sizes: Any


def lay_out(
    strike: np.ndarray, maturity: np.ndarray, expiries: np.ndarray, seen: Observations
) -> Layout:
    k = np.log(seen.moneyness)
    # A price outside its bounds has no volatility to guide with, but is still fitted.
    is_guiding = (seen.variance > 0) & (seen.weight > 0)
    smiles = [np.flatnonzero(is_guiding & (maturity == each)) for each in expiries]
    central = np.array([rows[_central(k[rows], seen.variance[rows])] for rows in smiles])
    deviations = np.sqrt(seen.variance[central].mean(1))
    knots, times = _knots(deviations, k), _times(expiries)
    columns = [np.interp(times, expiries, column) for column in np.eye(expiries.size)]
    interpolation = np.transpose(columns) * np.maximum(times / expiries[-1], 1.0)[:, None]

    fitted = np.flatnonzero(np.isin(maturity, expiries))
    row = np.searchsorted(times, maturity[fitted])
    cell = np.searchsorted(knots, seen.moneyness[fitted], side="right") - 1
    bins = [_bins(strike[rows], k[rows], s) for rows, s in zip(smiles, deviations, strict=True)]
    width = max(3, 1 + max(each.max() for each in bins))
    places = np.concatenate([i * width + each for i, each in enumerate(bins)])
    bin_sizes = (
        np.bincount(places, minlength=expiries.size * width).reshape(-1, width).astype(float)
    )
    guide = np.concatenate(smiles), places, bin_sizes
    return Layout(knots, expiries, times, interpolation, central, fitted, row, cell, *guide)


def _central(k: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The median of the three quotes nearest the forward, which one bad quote does not move."""
    nearest = np.argsort(np.abs(k))[:3]
    ranked = nearest[np.argsort(variance[nearest])]
    return ranked[[(ranked.size - 1) // 2, ranked.size // 2]]


def _rounded(length: float) -> float:
    """The nearest of four values in each doubling."""
    return 2 ** (np.round(4 * np.log2(length)) / 4)


def _bins(strike: np.ndarray, k: np.ndarray, deviation: float) -> np.ndarray:
    """They are measured from a strike, since the forward moves with the market."""
    distance = np.log(strike / strike[np.abs(k).argmin()]) / _rounded(deviation)
    return np.unique(np.round(_BINS_PER_DEVIATION * distance), return_inverse=True)[1]


def _knots(deviations: np.ndarray, k: np.ndarray) -> np.ndarray:
    reach = max(min(10 * deviations.max(), 10.0), 1.2 * np.abs(k).max(), 4 * deviations.max())
    unit = _rounded(max(deviations.min(), reach * 1e-4))
    count = np.ceil(np.arcsinh(reach / unit) / _SPACING)
    return np.exp(unit * np.sinh(_SPACING * np.arange(-count, count + 1)))


def _times(expiries: np.ndarray) -> np.ndarray:
    """A mixture of two distant slices has the wrong shape, so more go between them."""
    ends = np.append(expiries, _RATIO * expiries[-1])
    counts = np.maximum(np.ceil(np.diff(np.log(ends)) / np.log(_RATIO) - 1e-9), 1).astype(int)
    spans = zip(ends, ends[1:], counts, strict=False)
    return np.concatenate([*(a * (b / a) ** (np.arange(n) / n) for a, b, n in spans), ends[-1:]])
