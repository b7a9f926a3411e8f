"""`MonteCarlo`."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.derivatives import refuse_derivative
from ..._core.descriptions import known
from ..._core.parameters import Count
from ..._market.market import Market, Markets
from ..._models.base import AbstractModel, AbstractPathModel
from ..._models.step_probes import reads_spot
from ..._products.base import AbstractProduct, contract_terms, features_of, follows_paths
from ..._products.batch import price_shape
from ..._products.terms import Feature
from ..base import AbstractMethod
from ..marks import PathPoints
from ..results import Derivatives, Estimate, Sensitivities, Shifts
from .discontinuities import guarded_estimates, guarded_sensitivities
from .edges import off_edges, off_shifted_edges
from .estimator import simulated_estimates
from .exercise.value import exercised_estimate, exercised_sensitivities
from .limits import MOST_PATH_STEPS, MOST_STEPS, check_dates
from .sensitivities import simulated_sensitivities
from .settings import Settings

# The paths that fit an exercise policy are stored on every date.
_MOST_EXERCISE_DATES = 4096


class MonteCarlo(Settings, AbstractMethod):
    """Simulation, for payoffs along the paths of any model that has them.

    `estimate` and `greeks` give standard errors, which leave out the bias of the time steps.
    `price` returns the mean however large its standard error.

    A Bermudan or American follows a policy that is fitted by regression on other paths (Longstaff
    and Schwartz, 2001). That biases its price low, as does letting an American be exercised only
    today and on 128 later dates. The standard error leaves this out too, and `price_bounds`
    brackets it.

    Args:
        key: The source of all randomness, such as `jax.random.key(0)`. The same key gives the same
            paths.
        paths: The number of paths, at least 2. The standard error falls as 1/sqrt(paths).
        steps_per_year: The least number of time steps a year, above 0. Every observation date also
            ends a step. By default the model chooses, from its parameters.
        scheme: How to step square-root processes, such as Heston's variance. `"qe"` is Andersen's
            (2008) quadratic-exponential step. `"euler"` and `"milstein"` use full truncation (Lord,
            Koekkoek and van Dijk, 2010). `"exact"` draws from the noncentral chi-square law.
            `"reconstruction"` does too, and recovers the Brownian shock from the draw (Scheltema,
            2017).
        antithetic: Pair each path with its mirror image.
        sobol: Use scrambled Sobol points with a Brownian bridge.
        controls: Control variates: a product or a list of products that the model prices exactly
            without simulation, or `"auto"` to have them chosen. They do not apply to early
            exercise.
        devices: Devices to share the paths between, such as `jax.devices()`.
        progress: Draw a bar on stderr for each pass over the paths.
        full_precision: Draw normals in float64. By default they are drawn in float32, which is
            faster and cuts their tails at 5.4 standard deviations. Paths are float64 either way.

    Example:
        >>> model, market = jq.BlackScholes(0.2), jq.Market(100.0, rate=0.05)
        >>> call, method = jq.European(100.0, 1.0), jq.MonteCarlo(jax.random.key(0), paths=20_000)
        >>> value, error = jq.estimate(model, call, market, method)
        >>> print(abs(value - jq.price(model, call, market)) < 4 * error)
        True
    """

    _error_limit = math.inf
    _is_random = True
    _cash_dividends = "all"
    _failure_hint: ClassVar[str] = (
        f"Or the run is too long: the limits are {MOST_STEPS:.0e} time steps, and "
        f"{MOST_PATH_STEPS:.0e} paths times steps"
    )

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if not isinstance(model, AbstractPathModel):
            return "the model cannot be simulated"
        if follows_paths(product):
            check_dates(product)
            return None
        if Feature.EXERCISE not in features_of(product):
            return "the payoff is not a function of one path"
        if not has_plain_exercise(product):
            return "it takes early exercise only without barriers"
        if self.controls is not None:
            return "`controls` do not apply to early exercise"
        dates = known(contract_terms(product).exercise).observations
        count = dates if isinstance(dates, Count) else max(np.shape(dates)[-1:], default=0)
        if count > _MOST_EXERCISE_DATES:
            return f"it takes at most {_MOST_EXERCISE_DATES:,} exercise dates. Use American"
        return None

    def estimates(self, model: Any, products: list[Any], market: Market) -> list[Estimate]:
        """All on the same paths, but for each contract with early exercise, which has its own."""
        model = off_edges(model)
        estimates = functools.partial(
            _route,
            market=market,
            together=lambda others: simulated_estimates(model, others, market, self),
            alone=lambda early: exercised_estimate(model, early, market, self),
            empty=lambda shape: Estimate(jnp.zeros(shape), jnp.zeros(shape)),
        )
        return guarded_estimates(estimates, model, products, market)

    def sensitivities(
        self, model: Any, products: list[Any], market: Market, shifts: Shifts
    ) -> list[Sensitivities]:
        message = "Monte Carlo Greeks cannot be differentiated again. Use jax.hessian on `price`."
        model, products, market = refuse_derivative((model, products, market), message)
        model = off_shifted_edges(model, market, shifts)
        found = _route(
            products,
            market,
            together=lambda others: simulated_sensitivities(model, others, market, self, shifts),
            alone=lambda early: exercised_sensitivities(model, early, market, self, shifts),
            empty=lambda shape: _no_sensitivities(shape, market, shifts),
        )
        return guarded_sensitivities(found, model, products, market, shifts)

    def _relative_noise(self) -> float:
        return self.paths**-0.5

    def _reads(self) -> frozenset[str]:
        return frozenset({"step"} if self.controls is None else {"step", "log_cf"})

    def _spans_devices(self) -> bool:
        return self.devices is not None

    def _points_at_once(self, model: Any, points: PathPoints) -> int:
        # Points that differ only in their spot can share one simulation.
        return 1 if points.factors or reads_spot(model) else 8

    def _on_day(self, day: Array) -> Self:
        return eqx.tree_at(lambda method: method.key, self, jax.random.fold_in(self.key, day))


def has_plain_exercise(product: AbstractProduct) -> bool:
    """Whether it is a Bermudan or an American with nothing added, on one asset or on several."""
    return features_of(product) & ~Feature.SEVERAL_ASSETS == Feature.EXERCISE


def _route(
    products: list[Any],
    market: Market,
    *,
    together: Callable[[list[Any]], list[Any]],
    alone: Callable[[Any], Any],
    empty: Callable[[tuple[int, ...]], Any],
) -> list[Any]:
    """Each product's result, in order.

    A batch of no contracts takes `empty` of its shape, and one with early exercise takes `alone`. All
    the others go `together`.
    """
    found, others = {}, {}
    for i, product in enumerate(products):
        if not math.prod(shape := price_shape(product, market)):
            found[i] = empty(shape)
        elif follows_paths(product):
            others[i] = product
        else:
            found[i] = alone(product)
    if others:
        found.update(zip(others, together(list(others.values())), strict=True))
    return [found[i] for i in range(len(products))]


def _no_sensitivities(shape: tuple[int, ...], market: Market, shifts: Shifts) -> Sensitivities:
    pairs = (len(market.assets),) * 2 if isinstance(market, Markets) else ()
    gamma = jnp.zeros(shape + pairs) if shifts.gamma else None
    derivatives = Derivatives(jnp.zeros((*shape, shifts.size)), gamma)
    return Sensitivities(Estimate(jnp.zeros(shape), jnp.zeros(shape)), derivatives, derivatives)
