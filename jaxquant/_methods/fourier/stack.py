"""The derivatives of any inversion rule that is linear in the transform Phi(s) = E[exp(s x)].

A derivative of the result is the same rule applied to a derivative of Phi. So a rule inverts a stack
of them at once, on a grid that is never differentiated, and gives each its own error.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.compiling import standard_promotion
from ..._core.derivatives import flat, jacobian_at_zero, perturbed, select, shifted
from ..._numerics.grouping import map_groups
from ..._numerics.special.split_complex import in_real_arithmetic


class Round(NamedTuple):
    """One round of differentiation: in which leaves of (law, times), and whether in k."""

    leaves: tuple[bool, ...]
    size: int
    in_strike: bool


class Transform(NamedTuple):
    """Phi at one expiry, with a row for each derivative that is wanted. Row 0 is Phi itself."""

    law: Any
    times: tuple[Array, ...]
    rounds: tuple[Round, ...]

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
        *earlier, last = self.rounds

        def inner(shift: Array) -> tuple[Array, Array]:
            law, times = shifted((self.law, self.times), last.leaves, shift)
            return Transform(law, times, tuple(earlier)).at_frequency(u)

        if last.size:
            (rows, phase), (slopes, _) = jacobian_at_zero(inner, last.size)
            parts = [rows, slopes.reshape(-1, u.size)]
        else:
            rows, phase = self._replace(rounds=tuple(earlier)).at_frequency(u)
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
        powers = [z**n for n in range(orders.max() + 1)]
        return jnp.stack([powers[n] for n in orders])


class Rule(Protocol):
    """A way to invert a stack. It must be hashable."""

    def _tile(self, transform: Transform, k: Array) -> Array:
        """The rows and then their errors along axis 1, for a row of `k` at each of the times."""
        ...

    def _trusted(self, value: Array, error: Array) -> Array:
        """The rows, with NaN for any that is too doubtful to serve as a derivative."""
        ...


def invert(
    rule: Rule, law: Any, times: tuple[Array, ...], k: Array, order: int
) -> tuple[Array, Array]:
    """The rule's result and its first `order` derivatives in k along a first axis, and their errors."""
    fixed = (False,) * len(jax.tree.leaves((law, times)))
    value, error = _inverted(rule, (Round(fixed, 0, True),) * order, law, times, k)
    rows = 2 ** np.arange(order + 1) - 1
    return (value[rows], error[rows]) if order > 1 else (value, error)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@standard_promotion()
def _inverted(
    rule: Rule, rounds: tuple[Round, ...], law: Any, times: tuple, k: Array
) -> tuple[Array, Array]:
    def tile(times: tuple[Array, ...], k: Array) -> Array:
        return rule._tile(Transform(law, times, rounds), k)

    value, error = jnp.split(map_groups(tile, times, k), 2)
    return value, error


@standard_promotion()
def _inverted_jvp(
    rule: Rule, rounds: tuple[Round, ...], primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    k = primals[2]
    in_law, in_times, (in_strike,) = map(perturbed, tangents)
    shared = flat(select(tangents[0], in_law))
    own = select(tangents[1], in_times) + [tangents[2]] * in_strike
    new = Round(in_law + in_times, shared.size + sum(in_times), in_strike)
    value, error = (
        x.reshape(1 + new.size + in_strike, -1, k.size)
        for x in _inverted(rule, (*rounds, new), *primals)
    )
    slopes = rule._trusted(value, error)
    tangent = jnp.tensordot(shared, slopes[1 : 1 + shared.size], 1)
    for row, d in enumerate(own, 1 + shared.size):
        tangent = tangent + slopes[row] * jnp.broadcast_to(d, k.shape)[None]
    return (value[0], error[0]), (tangent, jnp.zeros_like(error[0]))


_inverted.defjvp(_inverted_jvp, symbolic_zeros=True)
