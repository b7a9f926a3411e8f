"""The derivatives of any inversion rule that is linear in the transform.

With Phi(s) = E[exp(s x)], and along any line with 0 < Re s < 1,

    M(k) = E[min(exp x, exp k)] = 1/(2 pi i) int exp((1 - s) k) Phi(s)/(s (1 - s)) ds.

A derivative of M is the same rule applied to a derivative of Phi. So a rule inverts a stack of them
at once, on a grid that is never differentiated, and gives each its own error.
"""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.derivatives import flat, jacobian_at_zero, perturbed, select, shifted
from ..._numerics.grouping import map_groups
from ..._numerics.precision import attainable
from ..._numerics.split_complex import in_real_arithmetic
from .method import AbstractFourierMethod


class _Round(NamedTuple):
    """One round of differentiation: in which leaves of (law, times), and whether in k."""

    leaves: tuple[bool, ...]
    size: int
    in_strike: bool


class Transform(NamedTuple):
    """Phi at one expiry, with a row for each derivative of M that is wanted. Row 0 is M itself."""

    law: Any
    times: tuple[Array, ...]
    rounds: tuple[_Round, ...]

    def log(self, s: Array) -> Array:
        return self.law.log_cf(-1j * s, *self.times)

    def log_envelope(self, s: Array) -> Array:
        return self.law.log_cf_envelope(-1j * s, *self.times)

    def rows(self, s: Array) -> tuple[Array, Array]:
        """Each row's derivative of Phi in the law and the times, and the phase of Phi."""
        if not self.rounds:
            log = self.log(s)
            return jnp.exp(log)[None], log.imag
        *earlier, last = self.rounds

        def inner(shift: Array) -> tuple[Array, Array]:
            law, times = shifted((self.law, self.times), last.leaves, shift)
            return Transform(law, times, tuple(earlier)).rows(s)

        if last.size:
            (rows, phase), (slopes, _) = jacobian_at_zero(inner, last.size)
            parts = [rows, slopes.reshape(-1, s.size)]
        else:
            rows, phase = inner(jnp.zeros(0))
            parts = [rows]
        return jnp.concatenate(parts + [rows] * last.in_strike), phase

    def sample(self, s: Array) -> tuple[Array, Array]:
        """`rows` up a long line, and how high the envelope says they may come back after it."""
        rows = lax.complex(*in_real_arithmetic(lambda s: self.rows(s)[0], s))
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
        return jnp.stack([z**n for n in range(orders.max() + 1)])[orders]


class AbstractLinearMethod(AbstractFourierMethod):
    """A transform method given by its rule for one expiry. All its fields must be static."""

    @abc.abstractmethod
    def _invert(self, transform: Transform, k: Array) -> tuple[Array, Array]:
        """Each row's derivative of M at each k, and its error. It is never differentiated."""

    def _refusal(self, model: Any, product: Any) -> str | None:
        if getattr(model, "_may_grow", False):
            return "its approximate transform can grow with frequency, which only Lewis allows for"
        return super()._refusal(model, product)

    def _capped(
        self, law: Any, times: tuple[Array, ...], k: Array, order: int
    ) -> tuple[Array, Array]:
        fixed = (False,) * len(jax.tree.leaves((law, times)))
        value, error = _inverted(self, (_Round(fixed, 0, True),) * order, law, times, k)
        rows = 2 ** np.arange(order + 1) - 1
        return value[rows], error[rows]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _inverted(
    method: AbstractLinearMethod, rounds: tuple[_Round, ...], law: Any, times: tuple, k: Array
) -> tuple[Array, Array]:
    def expiry(row: tuple[tuple[Array, ...], Array]) -> Array:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return jnp.concatenate(method._invert(Transform(law, row[0], rounds), row[1]))

    value, error = jnp.split(map_groups(lambda *tile: lax.map(expiry, tile), times, k), 2)
    return value, error


def _inverted_jvp(
    method: AbstractLinearMethod, rounds: tuple[_Round, ...], primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    k = primals[2]
    in_law, in_times, (in_strike,) = map(perturbed, tangents)
    shared = flat(select(tangents[0], in_law))
    own = select(tangents[1], in_times) + [tangents[2]] * in_strike
    new = _Round(in_law + in_times, shared.size + sum(in_times), in_strike)
    value, error = (
        x.reshape(1 + new.size + in_strike, -1, k.size)
        for x in _inverted(method, (*rounds, new), *primals)
    )
    # A derivative has no error of its own to show the caller, so a doubtful one becomes NaN.
    trusted = error <= 100 * attainable(1e-7) * jnp.maximum(jnp.abs(value), 1.0)
    slopes = value * jnp.where(trusted, 1.0, jnp.nan)
    tangent = jnp.tensordot(shared, slopes[1 : 1 + shared.size], 1)
    for row, d in enumerate(own, 1 + shared.size):
        tangent = tangent + slopes[row] * jnp.broadcast_to(d, k.shape)[None]
    return (value[0], error[0]), (tangent, jnp.zeros_like(error[0]))


_inverted.defjvp(_inverted_jvp, symbolic_zeros=True)


def check_count(owner: str, name: str, value: Any) -> None:
    if not isinstance(value, int | np.integer) or value < 16:
        raise ValueError(f"{owner}: {name} must be an integer of at least 16, not {value!r}.")
