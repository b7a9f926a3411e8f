"""The local volatility that reprices the vanillas of a model or a surface (Dupire, 1994)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.compiling import standard_promotion
from ..._core.conversion import as_float, is_traced
from ..._core.derivatives import nan_unless
from ..._core.domain import Domain, check_value
from ..._core.parameters import check, replace
from ..._core.types import Real
from ..._core.warning import warn_caller
from ..._market.curve import same_date
from ..._market.market import Market, check_curves, escrow, ex_dates, has_drops, knots_of
from ..._methods.timeline import Timeline
from ..._models.base import AbstractModel
from ..._models.local.local_volatility import LocalVolatility
from ..._models.local.table import VarianceTable, columns
from ..._pricing.checks import check_market
from ..surface import AbstractSurface
from .formula import Samples, local_variances
from .repricing import QUARTERS, Miss, Targets, table_prices, worst_miss
from .source import Source, driven, knots, total_variance

# Besides the source's own dates, periods end at these parts of the horizon.
_ENDS = np.append(2.0 ** np.arange(-18, -12), 4096.0 ** -np.linspace(1.0, 0.0, 32)[:-1])
# The columns on each side of the forward.
_WING = 144
# Differences in log-moneyness span this part of a deviation, so no feature is too narrow to simulate.
_STEP = 0.08
# A miss of these parts of a volatility is a warning, and an error.
_DOUBTFUL, _WRONG = 0.005, 0.03


class Tabulation(NamedTuple):
    """A table, the source's variances that it should give, and how it falls short."""

    table: VarianceTable
    targets: Targets
    faults: Array
    miss: Miss


@standard_promotion()
def dupire(source: Source, market: Market, *, horizon: Real = 5.0) -> LocalVolatility:
    """The local volatility model with the same European prices as `source` (Dupire, 1994).

    The result is checked against the source by the forward equation, and warns if an implied
    volatility is off by 0.5% of itself. It can be differentiated in the source and the market.

    Args:
        source: A `Surface`, a model that prices Europeans without simulation, or a function from
            one strike and one maturity in years to the implied volatility as a decimal, written
            with `jax.numpy`.
        market: The rates, the dividends and the one spot at which the prices are to agree.
        horizon: The longest maturity that the result can price, in years. Above 0.

    Returns:
        A model that holds the local variance as a table, and so can be saved.

    Raises:
        ValueError: If the source has an arbitrage, or an implied volatility is off by 3% of itself.
            Under `jax.jit` or `vmap` the model's prices are NaN instead.
    """
    return LocalVolatility(tabulate("dupire", source, market, horizon).table)


def tabulate(caller: str, source: Any, market: Market, horizon: Real) -> Tabulation:
    """Raises, or warns, as `dupire` does."""
    check_market(market)
    if isinstance(source, type) or not (isinstance(source, AbstractModel) or callable(source)):
        raise TypeError(
            f"{caller} needs a model with parameters, or a function (strike, maturity) -> implied "
            f"volatility, got {source!r}"
        )
    horizon = as_float(horizon, "horizon")
    check_value("horizon", horizon, Domain(0))
    check_curves(market)
    if horizon.ndim or jnp.ndim(market.spot):
        raise ValueError(f"{caller} needs one horizon and one spot. Use jax.vmap.")
    check(market)
    if isinstance(source, AbstractModel):
        check(source)
    timeline = _periods(source, market, horizon)
    if not is_traced(timeline.count):
        # Whole blocks of periods, so that like sources share compiled code.
        size = int(timeline.count) + -int(timeline.count) % 16
        timeline = Timeline(timeline.starts[:size], timeline.ends[:size], timeline.count)
    found = _tabulate(source, market, timeline)
    table = lax.stop_gradient(found.table)
    if not is_traced(found.faults) and found.faults.any():
        period, column = np.argwhere(found.faults)[0]
        k = columns(table.unit, table.spacing, _WING)[column]
        raise ValueError(
            f"There is no local volatility {_place(market, k, table.times[period + 1])}: the prices "
            "there are not finite, or have a butterfly or calendar arbitrage. `smooth` removes that "
            "from quotes, and a shorter `horizon` may leave that maturity out."
        )
    cause = "The source may have a kink in the strike, or a jump in the maturity. Try `smooth`"
    report(found.miss, market, "local volatility", cause)
    return found


def _place(market: Market, k: Array, t: Array) -> str:
    market = lax.stop_gradient(market)
    strike = driven(market).forward(t) * jnp.exp(k) + escrow(market, t)
    return f"at strike {strike:g} and maturity {t:g}"


def report(
    miss: Miss, market: Market, model: str, cause: str, *, beyond: Miss | None = None
) -> None:
    """Raise or warn of a miss. There is no warning if it is little more than the earlier `beyond`."""
    if is_traced(miss) or miss.share <= min(_DOUBTFUL + (beyond.share if beyond else 0.0), _WRONG):
        return
    message = (
        f"The {model} misses its source by {100 * miss.volatility:.2g} volatility points "
        f"{_place(market, miss.k, miss.time)}. {cause}, or a shorter `horizon`."
    )
    if miss.share > _WRONG:
        raise ValueError(message)
    warn_caller(message)


def unless_missed(table: VarianceTable, miss: Miss, ok: Array | bool = True) -> VarianceTable:
    """The table, with NaN for its variances wherever an eager call would raise."""
    return replace(table, {"variances": nan_unless(ok & (miss.share <= _WRONG), table.variances)})


def counted_periods(table: VarianceTable) -> Array:
    """The first few are too short for a grid to judge, and too short to matter."""
    return (jnp.diff(table.times) > 0) & (table.times[:-1] > table.horizon * _ENDS[6])


@eqx.filter_jit
def _periods(source: Any, market: Market, horizon: Array) -> Timeline:
    arrays, rest = eqx.partition((source, market, horizon), eqx.is_array)
    source, market, horizon = eqx.combine(lax.stop_gradient(arrays), rest)
    own = [ex_dates(driven(market)), knots(source, market, horizon), knots_of(market)]
    even, taken = horizon * _ENDS, jnp.concatenate(own)
    is_crowded = (jnp.abs(even[:, None] - taken[None]) < 0.05 * even[:, None]).any(1)
    return Timeline.through(horizon, *own, jnp.where(is_crowded, -1.0, even))


@eqx.filter_jit
def _tabulate(source: Any, market: Market, timeline: Timeline) -> Tabulation:
    starts, ends, _ = timeline
    # A period ends just before any dividend.
    last = ends - 4 * same_date(ends) if has_drops(market) else ends
    times = starts[:, None] + (last - starts)[:, None] * np.linspace(0.0, 1.0, QUARTERS + 1)
    times = times.at[0, 0].set(times[0, 2])
    central = lax.stop_gradient(total_variance(source, market, jnp.zeros(()), times))
    deviation = jnp.sqrt(jnp.where(central > 0, central, 0.04 * times))

    # The columns are as fine as the first period needs, and as wide as the last.
    unit = jnp.maximum(deviation[0, -1], deviation[-1, -1] / 200)
    reach = jnp.minimum(12 * deviation[-1, -1] + deviation[-1, -1] ** 2 / 2, 20.0)
    spacing = jnp.arcsinh(reach / unit) / _WING
    k = columns(unit, spacing, _WING)[None, None, None]
    step = jnp.maximum(_STEP * deviation[:, ::2, None, None], spacing * jnp.hypot(unit, k))
    t, beside = times[:, ::2, None, None], k + step * np.array([-1.0, 0.0, 1.0])[:, None]
    samples = Samples(t, k, step, total_variance(source, market, beside, t))
    variances, faults = local_variances(samples, isinstance(source, AbstractSurface))

    log_forwards = jnp.log(driven(market).forward(jnp.stack([starts, last], 1)))
    table = VarianceTable(
        jnp.append(0.0, ends), log_forwards.ravel(), unit, spacing, variances.ravel()
    )
    # At the first and third quarters only the money is known.
    wings = lax.stop_gradient(samples.variances[:, 1:, 1])
    wanted = jnp.full((len(ends), QUARTERS, k.size), jnp.nan).at[:, 1::2].set(wings)
    targets = Targets(
        times[:, 1:, None],
        jnp.broadcast_to(k[0], wanted.shape),
        wanted.at[:, :, _WING].set(central[:, 1:]),
    )
    still = lax.stop_gradient(table)
    miss = worst_miss(table_prices(still, targets.k), targets, counted_periods(still))
    return Tabulation(unless_missed(table, miss, ~faults.any()), targets, faults, miss)
