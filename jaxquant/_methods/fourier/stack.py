"""The transform Phi(s) = E[exp(s x)], stacked with the derivatives of it that are wanted."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.adjoint.graph import Mask
from ..._core.adjoint.loops import Capacity
from ..._core.adjoint.sweep import Adjoint
from ..._core.compiling import standard_promotion
from ..._core.derivatives import jacobian_at_zero, merged, shifted
from ..._numerics.special.pairs import Pair
from ..._numerics.special.split_complex import in_real_arithmetic

CAPACITY = Capacity(iterations=64, memory=32 * 2**20)


class Moves(enum.Enum):
    """How a round moves its leaves: each entry in turn, all along a direction, or not at all."""

    EACH = enum.auto()
    ALONG = enum.auto()
    NONE = enum.auto()


class Round(NamedTuple):
    """One round of differentiation: in which leaves of (law, times), and whether in k.

    It adds `size` copies of the stack for those leaves, and one more if it is `in_strike`.
    """

    leaves: Mask
    size: int
    in_strike: bool
    moves: Moves = Moves.EACH


class Transform(NamedTuple):
    """Phi at one expiry, with a row for each derivative that is wanted. Row 0 is Phi itself.

    `directions` has an entry for each round, which is a vector if that moves along one. `moving`
    is set only for an adjoint: it copies the leaves of the last round, and is differentiated in
    their place. So a rule finds its grid from values that have no derivative.
    """

    law: Any
    times: tuple[Array, ...]
    rounds: tuple[Round, ...]
    directions: tuple[Array | None, ...]
    moving: list[Array] | None = None

    def log(self, s: Array) -> Array:
        return self.law.log_cf(-1j * s, *self.times)

    def log_envelope(self, s: Array) -> Array:
        return self.law.log_cf_envelope(-1j * s, *self.times)

    def rows(self, s: Array) -> tuple[Array, Array]:
        """Each row's derivative of Phi in the law and the times, and the phase of Phi."""
        return self.at_frequency(-1j * s)

    def at_frequency(self, u: Array) -> tuple[Array, Array]:
        """`rows` at s = i u."""
        if not self.rounds:
            log = self.law.log_cf(u, *self.times)
            return jnp.exp(log)[None], log.imag
        last, direction = self.rounds[-1], self.directions[-1]
        earlier = Transform(self.law, self.times, self.rounds[:-1], self.directions[:-1])

        def inner(shift: Array) -> tuple[Array, Array]:
            move = shift if direction is None else shift[0] * direction
            law, times = shifted((self.law, self.times), last.leaves, move)
            return earlier._replace(law=law, times=times).at_frequency(u)

        if last.size and last.moves != Moves.NONE:
            (rows, phase), (slopes, _) = jacobian_at_zero(inner, last.size)
            parts = [rows, slopes.reshape(-1, u.size)]
        else:
            rows, phase = earlier.at_frequency(u)
            parts = [rows] + [jnp.zeros_like(rows)] * last.size
        return jnp.concatenate(parts + [rows] * last.in_strike), phase

    def in_pairs(
        self, f: Callable[["Transform", Array], tuple[Array, Array]], u: Array, small: int = 128
    ) -> tuple[Pair, Array]:
        """The rows and the phase from `f(self, u)`, in real arithmetic.

        `f` must close over no array, since an adjoint calls it again. Arrays of up to `small`
        elements keep XLA's own complex functions.
        """
        rows, phase = in_real_arithmetic(lambda u: f(self, u), u, small=small)
        if self.moving is None:
            return rows, phase
        *earlier, last = self.rounds
        rounds = (*earlier, last._replace(moves=Moves.NONE))

        def parts(moving: list[Array], fixed: tuple) -> tuple[Array, Array]:
            law, times = merged(fixed[:2], last.leaves, moving)
            rows = f(Transform(law, times, rounds, fixed[2]), fixed[3])[0]
            return rows.real, rows.imag

        fixed = self.law, self.times, self.directions, u
        found: Any = _with_adjoint_of(parts, tuple(rows), self.moving, fixed)
        return Pair(*found), phase

    def sample(self, s: Array) -> tuple[Array, Array]:
        """`rows` up a long line, and how high the envelope says they may come back after it."""
        rows = lax.complex(*self.in_pairs(Transform.rows, s)[0])
        seen = jnp.abs(rows[0, -(s.size // 8) :]).max()
        return rows, jnp.maximum(jnp.exp(self.log_envelope(s[-1:])[0]) - seen, 0.0)

    @property
    def orders(self) -> np.ndarray:
        """A column of how often each row is differentiated in k, which is left to the rule."""
        orders = np.zeros((1, 1), int)
        for each in self.rounds:
            orders = np.vstack([orders] * (1 + each.size) + [orders + 1] * each.in_strike)
        return orders

    @property
    def mass(self) -> np.ndarray:
        """A column of the rows at s = 0 and s = 1, where Phi is 1 whatever the parameters."""
        mass = np.ones((1, 1))
        for each in self.rounds:
            mass = np.vstack([mass] + [0 * mass] * each.size + [mass] * each.in_strike)
        return mass

    def powers(self, z: Array) -> Array:
        """A vector to the power of each row's order in k."""
        orders = self.orders[:, 0]
        powers = [z**n for n in range(orders.max() + 1)]
        return jnp.stack([powers[n] for n in orders])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_adjoint_of(f: Callable[..., Any], result: Any, moving: list[Array], fixed: Any) -> Any:
    """`result`, which reverse mode takes to be `f(moving, fixed)`."""
    return result


@standard_promotion()
def _pull_back(f: Callable[..., Any], args: tuple, cotangents: Any) -> tuple:
    chosen = [i < len(args[0]) for i in range(len(jax.tree.leaves(args)))]

    def gradient(args: tuple, cotangents: Any) -> list[Array]:
        return Adjoint(lambda x: f(*x), args, chosen, CAPACITY)(args, cotangents)[1]

    return None, in_real_arithmetic(gradient, args, cotangents), None


_with_adjoint_of.defvjp(lambda f, result, *args: (result, args), _pull_back)
