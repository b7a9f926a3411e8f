"""The laws that the transform methods invert.

Each is a pytree with the methods `log_cf(u, *times)` and `log_cf_envelope(u, *times)`, which have
forward-mode derivatives, and says whether it `_is_approximate` and whether it `_is_solved`. If it is
solved, `log_cf_and_error(u, *times)` adds the solver's error.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._core.modes import differentiable
from ..._core.reverse_only import with_forward_mode
from ..._models.capabilities import is_users


def elementwise(f: Callable[..., Array], model: Any, *times: Array) -> Array:
    """`f(model, *times)` for scalar times, over arrays of them."""

    def one(*times: Array) -> Array:
        return differentiable(lambda inputs: f(*inputs))((model, *times))

    return jnp.vectorize(one)(*times)


class FinalReturn(eqx.Module):
    """The return from today to `t`, with a normal part of variance 2 `blur` added.

    The blur is zero or None. The derivative of a price in it is gamma times the square of the spot.
    """

    model: Any
    blur: Array | None = None

    @property
    def _is_approximate(self) -> bool:
        return self.model._is_approximate

    @property
    def _is_solved(self) -> bool:
        return self.model._is_solved

    def log_cf_and_error(self, u: Array, t: Array) -> tuple[Array, Array]:
        return self.model._log_cf_and_error(u, t)

    def log_cf(self, u: Array, t: Array) -> Array:
        if is_users(self.model):
            log = with_forward_mode(lambda x, u: x[0].log_cf(u, x[1]), (self.model, t), u)
        else:
            log = self.model.log_cf(u, t)
        return log if self.blur is None else log - self.blur * (u * (u + 1j))

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        return self.model.log_cf_envelope(u, t)


class LaterReturn(eqx.Module):
    """The return over `t` years from `start`, weighted by the price then to the given power."""

    model: Any
    power: float = eqx.field(static=True)

    _is_approximate: ClassVar[bool] = False
    _is_solved: ClassVar[bool] = False

    def log_mean(self, start: Array, t: Array) -> Array:
        """Zero in a martingale model."""
        if self.power:
            return jnp.zeros(())
        return self.model.log_cf_after(jnp.array([-1j]), start, t, 0.0).real[0]

    def log_cf(self, u: Array, start: Array, t: Array) -> Array:
        return self.model.log_cf_after(u, start, t, self.power) - 1j * u * self.log_mean(start, t)

    def log_cf_envelope(self, u: Array, start: Array, t: Array) -> Array:
        # Where the modulus comes back, it is through jumps that do not depend on the start.
        rebound = self.model.log_cf_envelope(u, t) - self.model.log_cf(u, t).real
        return self.log_cf(u, start, t).real + jnp.where(rebound > 1e-9, rebound, 0.0)


class VariationPut(eqx.Module):
    """A stand-in whose Lewis integral at k = -1 is E[max(1 - [x]_t/strike, 0)].

    That mean is the inverse Laplace transform of E[exp(-s [x]_t/strike)]/s^2, along s = 1/2 + i u.
    """

    model: Any

    _is_approximate: ClassVar[bool] = False

    @property
    def _is_solved(self) -> bool:
        return self.model._is_solved

    def log_cf_and_error(self, u: Array, t: Array, strike: Array) -> tuple[Array, Array]:
        log, error = self.model._log_variation_mgf_and_error(-1j * u / strike, t)
        return 0.5 + log, error

    def log_cf(self, u: Array, t: Array, strike: Array) -> Array:
        s = 1j * u
        return 0.5 + self.model.log_variation_mgf(-s / strike, t) + jnp.log((1 - s) / s)

    def log_cf_envelope(self, u: Array, t: Array, strike: Array) -> Array:
        # Claiming no decay rules out the trapezoid rule, which assumes a true transform.
        return jnp.zeros(u.shape)


Law = FinalReturn | LaterReturn | VariationPut
