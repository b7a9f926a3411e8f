"""Any Lévy measure, replaced by jumps of finitely many sizes."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import parameter, replace, setting
from ..._core.precision import is_float64
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..._numerics.random.streams import Streams, to_uniform
from ..._numerics.special.elementary import dot
from ..capabilities import offers
from ..dynamics import Offers
from ..processes.jumps import JUMPS_PER_STEP
from ..steps import Increment
from .base import AbstractLevyModel

_INTERVALS = ("inverse_linear", "equally_spaced", "equally_weighted")
_NEGLIGIBLE_RATE = 1e-18


class _Triplet(NamedTuple):
    """The Lévy triplet, whose measure is a rate for each jump size."""

    drift: Array
    variance: Array
    rates: Array
    sizes: Array


class CompoundPoisson(AbstractLevyModel):
    """A Lévy model approximated by finitely many jump sizes (Schoutens and Symens, 2003):

        psi(u) = i u drift - variance u^2/2 + sum_j rate_j (exp(i u size_j) - 1).

    All jumps in an interval are given one size, which keeps their rate and their variance. Jumps
    beyond `largest` make one more interval on each side. The drift keeps the mean of `levy`.
    `smallest` must be below `largest`.
    """

    levy: AbstractLevyModel = eqx.field(
        metadata={"doc": "The Lévy model to approximate. It must have a `levy_density`."}
    )
    intervals: str = setting(
        default="inverse_linear",
        doc='How the jump sizes are divided: `"inverse_linear"` (evenly in 1/size), '
        '`"equally_spaced"`, or `"equally_weighted"` (into equal rates).',
    )
    count: int = setting(
        default=100,
        kw_only=True,
        doc="The number of intervals between `smallest` and `largest`, on each side of zero.",
    )
    brownian: bool = setting(
        default=True,
        kw_only=True,
        doc="Replace jumps below `smallest` by a Brownian motion, and not by their mean alone.",
    )
    largest: Real = parameter(
        above=0,
        default=0.2,
        calibrated=False,
        doc="The outer edge of the intervals, as a jump in the log-price.",
    )
    smallest: Real = parameter(
        above=0,
        default=None,
        calibrated=False,
        doc="Their inner edge. None means `largest/(count + 1)`.",
    )

    _failure_hint = (
        "CompoundPoisson needs a Lévy density that is smooth across each interval, and its "
        "transform needs a Brownian part. Raise `count` or `largest`, or use MonteCarlo."
    )

    def __check_init__(self) -> None:
        if not (
            isinstance(self.levy, AbstractLevyModel) and Offers.LEVY_DENSITY in offers(self.levy)
        ):
            raise TypeError(
                f"CompoundPoisson.levy must be a Lévy model with a levy_density, got {self.levy!r}"
            )
        if self.intervals not in _INTERVALS:
            raise ValueError(
                f"CompoundPoisson.intervals must be one of {_INTERVALS}, got {self.intervals!r}"
            )
        if not isinstance(self.count, int | np.integer) or self.count < 1:
            raise ValueError(
                f"CompoundPoisson.count must be a whole number of at least 1, got {self.count!r}"
            )

    def constraints(self) -> dict[str, Any]:
        return {} if self.smallest is None else {"smallest < largest": self.smallest < self.largest}

    def shift_volatility(self, shift: Array) -> Self | None:
        levy = self.levy.shift_volatility(shift)
        return None if levy is None else replace(self, {"levy": levy})

    def _nodes(self, edges: Array, order: int = 12) -> tuple[Array, Array]:
        """Jump sizes and their rates, by side, interval and Gauss-Legendre node in log |x|."""
        node, weight = np.polynomial.legendre.leggauss(order)
        logs = jnp.log(jnp.broadcast_to(edges, (2, edges.shape[-1])))[..., None]
        half = jnp.diff(logs, axis=1) / 2
        size = jnp.exp(logs[:, :-1] + half * (1 + node[None, None]))
        x = size * np.array([-1.0, 1.0])[:, None, None]
        levy: Any = self.levy
        return x, levy.levy_density(x) * size * half * weight[None, None]

    def _edges(self) -> Array:
        """The boundaries of the intervals in |x|, with a row for each side if the sides differ."""
        high = self.largest
        low = high / (self.count + 1) if self.smallest is None else self.smallest
        share = jnp.linspace(0, 1, self.count + 1)
        if self.intervals == "equally_spaced":
            return low + (high - low) * share
        if self.intervals == "inverse_linear":
            return 1 / ((1 - share) / low + share / high)
        grid = low * (high / low) ** np.linspace(0, 1, 1025)
        mass = self._nodes(grid, 2)[1].sum(-1) + _NEGLIGIBLE_RATE
        below = jnp.pad(jnp.cumsum(mass, 1), ((0, 0), (1, 0)))
        inner = jax.vmap(lambda b: jnp.interp(share[1:-1], b / b[-1], grid))(below)
        return jnp.concatenate([jnp.full((2, 1), low), inner, jnp.full((2, 1), high)], 1)

    @jax.jit
    def _triplet(self) -> _Triplet:
        edges = jnp.broadcast_to(self._edges(), (2, self.count + 1))
        # Further intervals run towards zero, for the test below, and out into the tails.
        under = edges[:, :1] * np.exp(np.arange(-8.0, 0))[None]
        beyond = edges[:, -1:] * np.exp(np.linspace(0, 3, 33)[1:] ** 2)[None]
        x, mass = self._nodes(jnp.concatenate([under, edges, beyond], 1))

        def by_interval(values: Array) -> Array:
            sums = values.sum(-1)[:, under.shape[1] :]
            tail = sums[:, self.count :].sum(1, keepdims=True)
            return jnp.concatenate([sums[:, : self.count], tail], 1)

        rates = by_interval(mass) + _NEGLIGIBLE_RATE
        squares = by_interval(mass * x * x) + _NEGLIGIBLE_RATE * edges**2
        sizes = jnp.sqrt(squares / rates) * np.array([[-1.0], [1.0]])
        mean = jax.jacfwd(lambda u: self.levy.exponent(u + 0j).imag)(jnp.zeros(()))
        total = self.levy._expected_variation(jnp.ones(()))
        small = total - squares.sum()
        variance = jnp.maximum(small, 0.0) if self.brownian else self.levy._brownian_variance()

        # A peak of the density that falls between the nodes shows as a gap from the exponent.
        u = 1 / self.largest
        summed = (mass * (jnp.cos(u * x) - 1 + (u * x) ** 2 / 2)).sum() - total * u * u / 2
        resolved = abs(summed - self.levy.exponent(u + 0j).real) <= 1e-3 * total * u * u
        # A side with no jumps has no sizes to differentiate, and this makes the attempt NaN.
        rates = nan_unless(resolved, rates) + 0 * jnp.sqrt(mass.sum((1, 2)))[:, None]
        return _Triplet(mean - (rates * sizes).sum(), variance, rates.ravel(), sizes.ravel())

    def exponent(self, u: Array) -> Array:
        drift, variance, rates, sizes = self._triplet()
        jumps = jnp.tensordot(jnp.expm1(jnp.tensordot(1j * u, sizes, 0)), rates + 0j, 1)
        return 1j * u * drift - variance * u * u / 2 + jumps

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.EXPONENT_ENVELOPE

    def exponent_envelope(self, u: Array) -> Array:
        # With finitely many sizes, the jumps' part comes back as near as one likes to its peak.
        return self.exponent(1j * u.imag).real - self._brownian_variance() * u.real**2 / 2

    def variation_exponent(self, c: Array) -> Array:
        _, variance, rates, sizes = self._triplet()
        return c * variance + dot(jnp.expm1(jnp.tensordot(c, sizes**2, 0)), rates)

    def _brownian_variance(self) -> Array:
        return self._triplet().variance

    def increment(self, dt: Array, draws: Draws) -> Increment:
        drift, variance, rates, sizes = self._triplet()
        shares = rates / rates.sum()
        counts = _allocate(draws.poisson(rates.sum() * dt), lax.stop_gradient(shares), draws)
        # As for the number of jumps, their sizes are held and the path weighted by its likelihood.
        logs = jnp.log(shares)
        draws._weight *= jnp.exp(dot(counts, logs - lax.stop_gradient(logs)))
        return Increment(drift * dt + dot(counts, sizes), variance * dt)

    def steps_per_year(self) -> Array:
        """Steps of any length are exact, so they are only split to keep the counts within reach."""
        return self._triplet().rates.sum() / JUMPS_PER_STEP


def _allocate(total: Array, shares: Array, draws: Draws) -> Array:
    """Share each path's `total` jumps at random between the sizes."""
    # The number of draws is not known in advance, so they come from a stream seeded by the step's.
    if is_float64():
        seed = lax.bitcast_convert_type(draws.uniform().astype(float), jnp.uint64)
    else:
        seed = lax.bitcast_convert_type(jnp.stack([draws.uniform(), draws.uniform()]), jnp.uint32)
    bounds, paths = jnp.cumsum(shares)[:-1], jnp.arange(total.size)

    def add_jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        n, counts = carry
        size = jnp.searchsorted(bounds, to_uniform(Streams(seed).words(n.astype(int))))
        return n + 1, counts.at[paths, size].add(jnp.where(n < total, 1.0, 0.0))

    start = jnp.zeros(()), jnp.zeros((total.size, shares.size))
    counts = lax.while_loop(lambda carry: jnp.any(carry[0] < total), add_jump, start)[1]
    return nan_unless(jnp.isfinite(total)[:, None], counts)
