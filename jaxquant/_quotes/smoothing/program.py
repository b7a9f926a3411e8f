"""The quadratic program of all the slices, and how its solution responds to a change in the cost.

Its constraints depend on the knots alone. An interior-point solver ends with a slack s and a
multiplier z for each inequality, whose product is nearly zero. Differentiating its optimality
conditions makes each inequality a spring of stiffness z/s: rigid where it binds, and absent where it
does not. That needs no list of the binding ones, which in the wings are not independent.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import spline
from .spline_cost import Cost

# The stiffest spring. It keeps the system regular where binding constraints repeat each other.
_RIGID = 1e12


class Solution(NamedTuple):
    """The slices, and the program in units of `scale`, with a largest entry of 1 in each constraint."""

    slices: np.ndarray
    scale: np.ndarray
    hessian: Any
    # Those of continuity for every slice, then of convexity, then of the calendar.
    constraints: Any
    stiffness: np.ndarray


def solve(knots: np.ndarray, cost: Cost) -> Solution:
    import clarabel
    from scipy import sparse

    library: Any = clarabel
    (q, r, kink), m, n = spline.continuity(knots), len(cost.scale), knots.size - 2
    each = sparse.eye_array(m)
    later = sparse.eye_array(m - 1, m, k=1) - sparse.eye_array(m - 1, m)
    equal = sparse.kron(each, sparse.csr_array(np.hstack([-q[:, 1:-1], r[:, 1:-1]])), format="csr")
    convex = sparse.kron(each, sparse.eye_array(n, 2 * n, k=n), format="csr")
    calendar = sparse.kron(later, spline.coefficients(knots), format="csr")
    # The unknowns span many orders of magnitude.
    columns = sparse.diags_array(cost.scale.ravel())
    rows = sparse.csr_array(sparse.vstack([equal, -convex, -calendar]) @ columns)
    size = abs(rows).max(axis=1).toarray().ravel()
    rows = sparse.csr_array(sparse.diags_array(1 / size) @ rows)
    hessian, linear = cost.matrices()
    hessian, equalities = sparse.csr_array(columns @ hessian @ columns), m * (n + 2)

    settings = library.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    settings.reduced_tol_feas = 1e-8
    found = library.DefaultSolver(
        sparse.csc_matrix(sparse.triu(hessian)),
        -linear * cost.scale.ravel(),
        sparse.csc_matrix(rows),
        np.pad(np.tile(kink, m), (0, size.size - equalities)) / size,
        [library.ZeroConeT(equalities), library.NonnegativeConeT(size.size - equalities)],
        settings,
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise ValueError(
            f"The quotes could not be smoothed: the solver stopped with {found.status}. Drop "
            "quotes with wild volatilities, or raise `smoothing`."
        )
    s, z = np.array(found.s)[equalities:], np.array(found.z)[equalities:]
    slices = cost.scale * np.reshape(found.x, (m, 2 * n))
    return Solution(slices, cost.scale, hessian, rows, z / np.maximum(s, z / _RIGID))


class Response(NamedTuple):
    """The differentiated optimality conditions, with the slices eliminated from first to last.

    Each slice has one block of unknowns: itself, and the multipliers of its calendar constraints.
    """

    scale: Any
    # The inverse of each block, once the slices before it have been eliminated.
    inverses: Any
    # From the slice before to each slice's calendar constraints.
    links: Any

    @staticmethod
    def of(solution: Solution) -> "Response":
        m, n = len(solution.slices), solution.slices.shape[1] // 2
        ends = 0, m * (n + 2), m * (2 * n + 2), None
        equal, convex, calendar = (solution.constraints[a:b] for a, b in itertools.pairwise(ends))
        springs = (convex * convex).T @ solution.stiffness[: m * n]
        # The reciprocal of each calendar spring's stiffness. The first slice has none before it.
        give = np.append(np.ones(n - 2), 1 / solution.stiffness[m * n :]).reshape(m, n - 2)

        def block(matrix: Any, height: int, i: int, j: int) -> np.ndarray:
            if i < 0:
                return np.zeros((height, 2 * n))
            return matrix[i * height : (i + 1) * height, 2 * n * j : 2 * n * (j + 1)].toarray()

        inverses, before = np.zeros((m, 3 * n - 2, 3 * n - 2)), np.zeros((2 * n, 2 * n))
        links = np.array([block(calendar, n - 2, j - 1, j - 1) for j in range(m)])
        for j, (link, spring) in enumerate(zip(links, springs.reshape(m, 2 * n), strict=True)):
            rows = np.vstack([block(calendar, n - 2, j - 1, j), block(equal, n + 2, j, j)])
            corner = np.pad(np.diag(give[j]) + link @ before @ link.T, (0, n + 2))
            hessian = block(solution.hessian, 2 * n, j, j) + np.diag(spring)
            matrix = np.block([[hessian, rows.T], [rows, -corner]])
            inverses[j] = np.linalg.solve(matrix, np.eye(4 * n, 3 * n - 2))[: 3 * n - 2]
            before = inverses[j, : 2 * n, : 2 * n]
        return Response(solution.scale, inverses, links)

    def __call__(self, push: Array) -> Array:
        """The change in the slices, from a change in the gradient of the cost."""
        width = push.shape[1]

        def forwards(before: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, link, force = block
            found = inverse @ jnp.concatenate([force, -link @ before])
            return found[:width], found

        def backwards(force: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, link, partial = block
            found = partial + inverse[:, :width] @ force
            return -found[width:] @ link, found[:width]

        zero, factors = jnp.zeros(width, push.dtype), (self.inverses, self.links)
        _, partial = lax.scan(forwards, zero, (*factors, -self.scale * push))
        return self.scale * lax.scan(backwards, zero, (*factors, partial), reverse=True)[1]
