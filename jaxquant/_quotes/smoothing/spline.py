"""Cubic splines of call prices in the value and second derivative form, as sparse matrices.

A slice is the vector (v, gamma) at the inner knots, where v is the call less its intrinsic value and
gamma is its second derivative. Both are 0 at the two outer knots, and so is the slope of v. That
makes gamma a density of mean 1, and gamma >= 0 then implies every bound on the calls and slopes.
"""

from typing import Any

import numpy as np
from scipy import sparse


def continuity(knots: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    """Q, R and the kink of the intrinsic value, in Q v + kink = R gamma, over all of the knots."""
    h = np.diff(knots)
    left, right = np.append(0, h), np.append(h, 0)
    q = _tridiagonal(1 / h, -np.append(0, 1 / h) - np.append(1 / h, 0))
    return q, _tridiagonal(h / 6, (left + right) / 3), (knots == 1).astype(float)


def _tridiagonal(beside: np.ndarray, diagonal: np.ndarray) -> Any:
    return sparse.csr_array(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))


def evaluation(knots: np.ndarray, x: np.ndarray) -> Any:
    """The matrix from a slice to its values at `x`."""
    n, i = knots.size, np.searchsorted(knots, x, side="right") - 1
    h = knots[i + 1] - knots[i]
    b = (x - knots[i]) / h
    a = 1 - b
    entries = np.concatenate([a, b, (a**3 - a) * h * h / 6, (b**3 - b) * h * h / 6])
    places = np.tile(np.arange(x.size), 4), np.concatenate([i, i + 1, n + i, n + i + 1])
    return sparse.csr_array((entries, places), shape=(x.size, 2 * n))[:, _inner(n)]


def coefficients(knots: np.ndarray) -> Any:
    """The matrix from the difference of two slices to its coefficients in B-splines.

    B-splines are positive, so coefficients >= 0 order two slices between the knots as well as on them.
    """
    n, h = knots.size, np.diff(knots)
    i = np.arange(2, n - 2)
    left, right = h[i - 1], h[i]
    lean = (right - left) / 3
    entries = 1 - lean / right, lean / right, -right * (lean / 3 + left / 6), -lean * right / 6
    places = np.tile(i - 2, 4), np.concatenate([i, i + 1, n + i, n + i + 1])
    return sparse.csr_array((np.concatenate(entries), places), shape=(n - 4, 2 * n))[:, _inner(n)]


def _inner(n: int) -> np.ndarray:
    return np.r_[1 : n - 1, n + 1 : 2 * n - 1]


def integrate(knots: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and densities on all knots, from a solver's gamma, with its residuals taken out."""
    _, r, _ = continuity(knots)
    gamma = np.pad(np.maximum(gamma, 0), 1)
    halves = np.stack([gamma * (knots < 1), gamma * (knots >= 1)])
    moments = np.stack([np.ones_like(knots), knots]) @ (r @ halves.T)
    gamma = np.linalg.solve(moments, np.ones(2)) @ halves
    # Each wing is summed from its own end, which keeps small prices accurate and positive.
    reach = np.where(knots < 1, -1.0, 1.0)[:, None] * (knots - knots[:, None])
    return np.maximum(reach, 0) @ (r @ gamma), gamma


def solve(
    cost: Any, linear: np.ndarray, equal: Any, to: np.ndarray, positive: Any, scale: np.ndarray
) -> np.ndarray:
    """Minimise y' cost y/2 - linear' y with `equal` y = `to` and `positive` y >= 0.

    `scale` is the rough size of each unknown. They span many orders of magnitude.
    """
    import clarabel

    library: Any = clarabel
    columns = sparse.diags_array(scale)
    rows = sparse.csr_array(sparse.vstack([equal, -positive]) @ columns)
    size = abs(rows).max(axis=1).toarray().ravel()
    settings = library.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    settings.reduced_tol_feas = 1e-8
    solution = library.DefaultSolver(
        sparse.csc_matrix(sparse.triu(columns @ cost @ columns)),
        -linear * scale,
        sparse.csc_matrix(sparse.diags_array(1 / size) @ rows),
        np.pad(to, (0, positive.shape[0])) / size,
        [library.ZeroConeT(to.size), library.NonnegativeConeT(positive.shape[0])],
        settings,
    ).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise ValueError(
            f"The quotes could not be smoothed: the solver stopped with {solution.status}. Drop "
            "quotes with wild volatilities, or raise `smoothing`."
        )
    return scale * np.array(solution.x)
