"""Heston's model with parameters that change at given times."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.conversion import as_float
from ..._core.parameters import parameter, replace
from ..._core.types import Correlation, Real, Speed, Time, Variance
from ..._market.curve import check_one_for_each_time, increasing, same_date, thinned
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Diffusion, Dynamics, Factor, Offers
from ..meanings import V0
from ..processes.cir import CIR
from ..steps import Increment, State, Step
from ..vega import shift_variance
from .heston import Heston

# `aged` leaves the pieces that have passed this short.
_PASSED = 1e-9
# A fit from the class has at most this many pieces, since its cost grows as their square.
_MOST_PIECES = 12


class PiecewiseHeston(AbstractFourierModel, AbstractPathModel):
    """`Heston` with piecewise constant parameters (Mikhailov and Nögel, 2003).

        dS/S = (r - q) dt + sqrt(v) dW,    dv = kappa(t) (theta(t) - v) dt + sigma(t) sqrt(v) dZ,

    with correlation rho(t). Entry i of `kappa`, `theta`, `sigma` and `rho` holds up to `times[i]`, and
    the last one beyond it too. Vega is the derivative in sqrt(v0).

    `calibrate` leaves `times` alone. Given the class, it starts from a fit of `Heston`, with the
    times at the quotes' expiries, or at twelve of them if there are more.
    """

    v0: Variance = parameter(at_least=0, doc=V0)
    times: Time = parameter(
        above=0,
        vector=True,
        calibrated=False,
        doc="The increasing times at which the pieces end, in years.",
    )
    kappa: Speed = parameter(
        above=0, vector=True, doc="The variance's speed of mean reversion in each piece, per year."
    )
    theta: Variance = parameter(
        at_least=0, vector=True, doc="The variance to which it reverts in each piece."
    )
    sigma: Real = parameter(
        at_least=0, vector=True, doc="The volatility of variance in each piece."
    )
    rho: Correlation = parameter(
        at_least=-1,
        at_most=1,
        vector=True,
        doc="The correlation between the price and its variance in each piece.",
    )

    square_root_factors = (("kappa", "theta", "sigma"),)
    _starts = 1
    # One smile says little of its piece's speed and mean, which a fit would otherwise run off with.
    _usual_bounds = ("kappa", 0, 50), ("theta", 0, 4), ("sigma", 0, 10), ("rho", -0.98, 0.98)
    _simpler = Heston

    def __check_init__(self) -> None:
        times = as_float(self.times, "PiecewiseHeston.times")
        for name in "kappa", "theta", "sigma", "rho":
            values = as_float(getattr(self, name), f"PiecewiseHeston.{name}")
            check_one_for_each_time("PiecewiseHeston", name, times, name, values)

    def constraints(self) -> dict[str, Any]:
        return {"increasing times": increasing(self.times)}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        """Heston's guess for this `volatility`, in six pieces from a month to five years."""
        times = np.array([1 / 12, 0.25, 0.5, 1.0, 2.0, 5.0])
        return cls._from_simpler(Heston.initial_guess(volatility), times)

    @classmethod
    def _from_simpler(cls, model: Any, expiries: np.ndarray) -> Self:
        expiries = thinned(expiries, _MOST_PIECES)
        others = model.kappa, model.theta, model.sigma, model.rho
        return cls(model.v0, expiries, *([x] * expiries.size for x in others))

    def shift_volatility(self, shift: Array) -> Self:
        return shift_variance(self, "v0", shift)

    def aged(self, t: Array) -> Self:
        least = _PASSED * jnp.arange(1.0, self.times.size + 1)
        return replace(self, {"times": jnp.maximum(self.times - t, least)})

    def spot_response(self, spot: Array) -> dict[str, Array]:
        today = 2 * _PASSED * self.times.size  # Just after any pieces that `aged` has left behind.
        return {"v0": self._at(self.rho * self.sigma, today)}

    def _at(self, values: Array, t: Real) -> Array:
        """The entry for the piece that holds at time t."""
        return values[jnp.searchsorted(self.times[:-1], t, method="compare_all")]

    def _lengths(self, start: Real, t: Array) -> Array:
        """How much of each piece lies in the `t` years from `start`."""
        first, last = jnp.append(0.0, self.times[:-1]), jnp.append(self.times[:-1], jnp.inf)

        def up_to(end: Array) -> Array:
            # On a knot the slope is the one on its left, which is the side that time passing moves to.
            near = end - same_date(end)
            return jnp.where(near <= first, 0.0, jnp.where(near <= last, end, last) - first)

        start = jnp.asarray(start, float)
        return up_to(start + t) - up_to(start)

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.VARIATION_TRANSFORM

    def _dynamics(self) -> Dynamics:
        factor = Factor(
            self.v0,
            lambda v, t: self._at(self.kappa, t) * (self._at(self.theta, t) - v),
            lambda v, t: self._at(self.sigma, t) * jnp.sqrt(v),
            lambda t: self._at(self.rho, t),
        )
        diffusion = Diffusion(
            lambda _, v, *rest: jnp.sqrt(v), factor, self._step_ends(), is_smooth=True
        )
        return Dynamics(diffusion=diffusion)

    def _carried_back(self, c: Array, power: Any, lengths: Array, D: Array) -> tuple[Array, Array]:
        """The loadings of `CIR.loadings` with b = kappa - `power` rho sigma, from D at the far end."""

        def piece(loadings: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[Any, None]:
            (A, D), (kappa, theta, sigma, rho, length) = loadings, given
            b = kappa - power * rho * sigma
            # The change in D solves an equation of the same kind, from zero.
            rate, speed = c - (b - sigma**2 * D / 2) * D, b - sigma**2 * D
            added, change = CIR(kappa, theta, sigma).loadings(rate, speed, length)
            return (A + kappa * theta * D * length + added, D + change), None

        pieces = self.kappa, self.theta, self.sigma, self.rho, lengths
        return lax.scan(piece, (jnp.zeros_like(D), D), pieces, reverse=True)[0]

    def _return_loadings(self, u: Array, start: Real, t: Array) -> tuple[Array, Array]:
        c = -0.5 * u * (u + 1j)
        return self._carried_back(c, 1j * u, self._lengths(start, t), jnp.zeros_like(c))

    def log_cf(self, u: Array, t: Array) -> Array:
        A, D = self._return_loadings(u, 0.0, t)
        return A + D * self.v0

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        A, D = self._return_loadings(u, start, t)
        earlier, D = self._carried_back(jnp.zeros(()), power, self._lengths(0.0, start), D)
        return A + earlier + D * self.v0

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        A, D = self._carried_back(c, 0.0, self._lengths(0.0, t), jnp.zeros_like(c))
        return A + D * self.v0

    def init(self) -> State:
        return {"variance": self.v0}

    def _step_ends(self) -> Array:
        return self.times[:-1]

    def steps_per_year(self) -> Array:
        return CIR(self.kappa, self.theta, self.sigma).steps_per_year(self.v0).max()

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        """A step that spans a knot takes the mean of each coefficient of the generator.

        `state`, `step` and the result are as for `AbstractPathModel.step`.
        """
        lengths = self._lengths(step.time, step.dt)
        is_empty = ~(lengths.sum() > 0)
        shares = jnp.where(is_empty, 1.0, lengths)
        shares = shares / shares.sum()
        kappa, square = shares @ self.kappa, shares @ self.sigma**2
        is_random = square > 0
        root = jnp.sqrt(jnp.where(is_random, square, 1.0))
        sigma = jnp.where(is_random, root, shares @ self.sigma)
        rho = shares @ jnp.where(is_random, self.rho * self.sigma / root, self.rho)
        variance = CIR(kappa, shares @ (self.kappa * self.theta) / kappa, sigma)
        move = variance.step(state["variance"], step, rho)
        return {"variance": move.value}, move.log_return
