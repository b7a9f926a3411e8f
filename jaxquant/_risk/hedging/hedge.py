"""`hedge`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._market.curve import increasing
from ..._market.market import Market, accrued
from ..._models.base import AbstractModel, AbstractPathModel
from ..._numerics.derivatives import nan_unless
from ..._numerics.parameters import Domain, Real, as_float, check, check_value, is_traced
from ..._numerics.precision import warn_if_float32
from ..._pricing.checks import check_model_and_market, check_shapes
from ..._pricing.method import AbstractMethod
from ..._pricing.montecarlo.simulate import Paths
from ..._products.base import AbstractPathProduct
from ..._products.european import European
from ..._products.resumed import SAME_TIME
from .history import fixing_dates, live
from .ledger import Calendar, Hedge, agenda, keep_accounts
from .marks import Date, check_pricing, mark_all
from .moves import Marks, state_parameters
from .strategies import Strategy, find_needs, find_strategy
from .terms import check_contract, check_stride, checked_costs, hedging_option


def hedge(
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    times: Real,
    spots: Real | Paths,
    *,
    strategy: str | Strategy = "delta",
    state: Mapping[str, Real] | None = None,
    rebalance: int | Real = 1,
    cost: Real = 0.0,
    option: European | None = None,
    option_cost: Real = 0.0,
    option_prices: AbstractModel | Real = None,
    method: AbstractMethod | None = None,
) -> Hedge:
    """Sell one contract at its model price, and hedge it along each path.

    The hedge is closed when the contract expires or is knocked out, or at the last time. Interest
    and dividends follow the forward rates of `market`.

    Args:
        times: Increasing times, which include each of the contract's dates up to the last of them.
        spots: The price on each path at each time, of shape (paths, len(times)), or one path, or
            the `Paths` from `simulate`. A path starts from the market's spot at time 0.
        strategy: `"delta"`, `"delta_vega"`, `"minimum_variance"`, or a function from a `HedgeView`
            to the shares to hold, or to a tuple of the shares and the options.
        state: The model's other variables along the paths, such as `{"variance": ...}`. By default
            they are those of the `Paths`. They replace its parameters after time 0.
        rebalance: Trade at every so many times, or at the times in a list. Time 0 is always one.
        cost, option_cost: The fractions of the value traded that are lost, in shares and options.
        option: The option to hedge with. By default a call at the money, which expires half a year
            after the contract.
        option_prices: What the option trades at: an array like `spots`, or the model that sets its
            price. By default that is `model`.
        method: How to value the contract. With `MonteCarlo`, each path and trade has a simulation.
    """
    warn_if_float32()
    check_model_and_market(model, market)
    check_contract(product)
    check_shapes(model, [product], market)
    check(model)
    check(market)
    costs, strategy = checked_costs(cost, option_cost), find_strategy(strategy)
    _check_state(state or {}, model, option_prices)
    if isinstance(spots, Paths):
        _check_same_times(times, spots.times)
        spots, state = spots.spot, spots.state if state is None else state
    paths = _Paths(times, spots, market)
    needs, option_needs = find_needs([strategy], paths.spots.shape[1])
    check_pricing(model, product, method, needs)
    has_dates = _has_dates(product, paths.times)
    calendar, discounts = _calendar(market, paths.times, _rebalancing(rebalance, paths))
    life = live(product, paths.times, paths.spots, discounts)
    due = agenda(calendar, life, product.maturity)

    def values(model: Any, product: Any, method: Any, needs: Any, due: Array, states: Any) -> Marks:
        at = Date(paths.times, discounts, paths.spots, states, paths.factors(model, state or {}))
        marks = mark_all(needs, model, product, market, method, due, at)
        _check_marks(marks, due, at, model, product)
        return marks

    marks = values(model, product, method, needs, due.contract, life.states)
    other = Marks(*[jnp.zeros_like(paths.spots)] * len(marks))
    if option_needs:
        option = hedging_option(option, market.spot, product.maturity, paths.times[-1])
        check_pricing(model, option, None, option_needs)
        other = values(model, option, None, option_needs, due.option, ())
        if isinstance(option_prices, AbstractModel):
            traded = values(option_prices, option, None, frozenset(), due.option, ())
            other = other._replace(price=traded.price)
        elif option_prices is not None:
            other = other._replace(price=paths.like_spots("option_prices", option_prices, None))
    books = paths.spots, due.is_held, product.maturity, life.payoff, (marks, other), costs
    found = paths.as_given(keep_accounts(strategy, calendar, *books))
    return found if has_dates is True else jax.tree.map(lambda x: nan_unless(has_dates, x), found)


class _Paths:
    """The caller's paths from time 0, with the axes (times, paths)."""

    def __init__(self, times: Real, spots: Real, market: Market) -> None:
        if is_traced(times):
            raise ValueError("hedge needs concrete times. Under jax.jit, close over them.")
        given, spots = np.asarray(as_float(times, "times")), as_float(spots, "spots")
        if given.ndim != 1 or not given.size or not increasing(given) or not given[-1] > 0:
            raise ValueError(f"times must be an increasing list that ends after 0, got {times}")
        check_value("times", given, Domain(0, includes_lower=True))
        if spots.ndim not in (1, 2) or spots.shape[-1] != given.size or not spots.size:
            raise ValueError(
                f"spots must have the shape (paths, {given.size}), with a column for each time, "
                f"but has {spots.shape}"
            )
        if jnp.ndim(market.spot):
            raise ValueError(f"hedge needs one spot, but Market.spot has shape {market.spot.shape}")
        check_value("spots", spots, Domain(0))
        self.shape, self.lacks_today = spots.shape, bool(given[0] > SAME_TIME)
        self.times = np.append(0.0, given if self.lacks_today else given[1:]).astype(given.dtype)
        self.spots = self.like_spots("spots", spots, market.spot)
        if not self.lacks_today and not is_traced((spots, market.spot)):
            starts = np.atleast_2d(np.asarray(spots))[:, 0]
            gaps = np.abs(starts / np.asarray(market.spot) - 1)
            if gaps.max() > 1e-6:
                raise ValueError(
                    f"Path {gaps.argmax()} is at {starts[gaps.argmax()]:g} at time 0, but "
                    f"Market.spot is {market.spot:g}"
                )

    def like_spots(self, name: str, values: Real, today: Any) -> Array:
        values = as_float(values, name)
        if values.shape != self.shape:
            raise ValueError(f"{name} has shape {values.shape}, but spots has {self.shape}")
        check_value(name, values, Domain())
        values = jnp.atleast_2d(values).T
        if not self.lacks_today:
            return values
        if today is None:
            raise ValueError(f"With an array of {name}, times must start at 0")
        return jnp.concatenate([jnp.full_like(values[:1], today), values])

    def factors(self, model: Any, state: Mapping[str, Real]) -> dict[str, Array]:
        found = {}
        for name, key in state_parameters(model, state).items():
            today = model.init()[key]
            found[name] = self.like_spots(f"state[{key!r}]", state[key], today).at[0].set(today)
        return found

    def as_given(self, hedge: Hedge) -> Hedge:
        """With the caller's own times and paths."""

        def trim(x: Array) -> Array:
            x = x[:, 1:] if x.ndim == 2 and self.lacks_today else x
            return x if len(self.shape) == 2 else x[0]

        return jax.tree.map(trim, hedge)


def _check_state(state: Mapping[str, Real], *models: Any) -> None:
    known = {
        key for model in models if isinstance(model, AbstractPathModel) for key in model.init()
    }
    if unknown := set(state) - known:
        raise ValueError(
            f"state has {unknown.pop()!r}, but the model's variables are {sorted(known)}"
        )


def _check_same_times(times: Real, theirs: Array) -> None:
    if is_traced((times, theirs)):
        return
    if np.shape(times) != theirs.shape or not np.allclose(times, theirs, 0, SAME_TIME):
        raise ValueError("times must be those of the Paths: pass paths.times")


def _missing(dates: np.ndarray, times: np.ndarray) -> np.ndarray:
    nearest = times[np.minimum(np.searchsorted(times, dates - SAME_TIME), times.size - 1)]
    return dates[~(np.abs(nearest - dates) <= SAME_TIME)]


def _has_dates(product: Any, times: np.ndarray) -> Any:
    """Whether the paths hold the contract's dates. Raises if that is known to be false."""
    if is_traced(product):
        dates = jnp.append(fixing_dates(product), product.maturity)
        gaps = jnp.abs(dates[:, None] - times[None]).min(1)
        return ((gaps <= SAME_TIME) | (dates >= times[-1])).all()
    with jax.ensure_compile_time_eval():
        dates = np.append(fixing_dates(product), product.maturity)
    missing = _missing(dates[dates < times[-1]], times)
    if missing.size:
        raise ValueError(
            f"This {type(product).__name__} needs the spot at {missing[0]:.8g}, which is not one of "
            "the times. Give the paths on all its dates. To trade less often, use `rebalance`."
        )
    return True


def _rebalancing(rebalance: Any, paths: _Paths) -> np.ndarray:
    if np.ndim(rebalance) == 0:
        check_stride("rebalance", rebalance)
        return np.arange(paths.times.size) % rebalance == 0
    listed = np.asarray(rebalance)
    if listed.ndim != 1 or listed.dtype.kind not in "iuf":
        raise ValueError(f"rebalance must be a whole number or a list of times, got {rebalance!r}")
    if (missing := _missing(listed, paths.times)).size:
        raise ValueError(f"rebalance lists {missing[0]:g}, which is not one of the times")
    chosen = np.searchsorted(paths.times, np.append(0.0, listed) - SAME_TIME)
    return np.isin(np.arange(paths.times.size), chosen)


@jax.jit
def _calendar(market: Market, times: Any, rebalances: Any) -> tuple[Calendar, Array]:
    interest, dividend = (accrued(rate, times) for rate in (market.rate, market.dividend))
    ahead = (jnp.diff(x, append=x[-1:]) for x in (interest, dividend))
    return Calendar(times, rebalances, *ahead), jnp.exp(-interest)


def _check_marks(marks: Marks, due: Array, at: Date, model: Any, product: Any) -> None:
    if is_traced((marks, due, at)):
        return
    failed = np.argwhere(~np.isfinite(sum(map(np.asarray, marks))) & np.asarray(due)[:, None])
    if failed.size:
        i, path = failed[0]
        values = {"spot": at.spots} | at.factors
        where = ", ".join(f"{name} = {x[i, path]:g}" for name, x in values.items())
        raise ValueError(
            f"{type(product).__name__} has no trustworthy value under {type(model).__name__} at "
            f"{len(failed):,} points, the first on path {path} at time {at.time[i]:g} ({where}). "
            "Try another `method`, such as MonteCarlo. Under jax.jit such paths give NaN instead."
        )
