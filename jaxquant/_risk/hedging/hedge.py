"""`hedge`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.compiling import standard_promotion
from ..._core.conversion import is_traced
from ..._core.derivatives import nan_unless
from ..._core.parameters import check
from ..._core.precision import warn_if_float32
from ..._core.types import Real
from ..._market.market import Market, accrued, cash_earned
from ..._methods.base import AbstractMethod
from ..._methods.marks import Marks, PathPoints
from ..._models.base import AbstractModel
from ..._pricing.assumptions import check_assumptions
from ..._pricing.checks import check_model_and_market, check_shapes
from ..._pricing.simulate import Paths
from ..._products.base import AbstractPathProduct
from ..._products.european import European
from .inputs import check_contract, checked_costs, hedging_option
from .ledger import Accruals, Hedge, Position, agenda, keep_accounts
from .life import life_along
from .paths import HedgePaths, check_same_times, check_state, has_dates, rebalancing
from .restart import check_ageing
from .strategies import Strategy, find_needs, find_strategy
from .valuation import mark, marking_method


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

    The hedge is closed when the contract expires, is knocked out or called, or at the last time.
    Interest and dividends follow the forward rates and the cash dividends of `market`.

    Args:
        model: The hedger's model of one asset, which gives the premium and the Greeks. It need not
            be the model that made the paths.
        product: One contract, with no batch and no early exercise.
        market: The rates and dividends, and the one spot at time 0.
        times: Increasing times in years from today, which include each of the contract's dates up
            to the last of them. They may start at 0, and must not be traced.
        spots: The price on each path at each time, of shape (paths, len(times)), or one path, or
            the `Paths` from `simulate`. A path starts from the market's spot at time 0.
        strategy: `"delta"` holds delta shares. `"minimum_variance"` adds the effect of the move in
            volatility that comes with one in the spot. `"delta_vega"` cancels vega with `option`,
            and the remaining delta with shares. Or give a function from a `HedgeView` to the shares
            to hold, or to a tuple of the shares and the options, written with `jax.numpy`.
        state: The model's other variables along the paths, such as `{"variance": ...}`, each shaped
            like `spots`. After time 0 they replace its starting values, such as Heston's `v0`. By
            default they are those of the `Paths`, and otherwise the starting values stay.
        rebalance: A whole number n, to trade at every nth of `times`, or a list of the times at
            which to trade. There is always a trade at time 0.
        cost: The fraction of the value of shares traded that is lost, at least 0 and below 1.
        option: The `European` to hedge with, which must last as long as the hedge. By default it is
            a call struck at today's spot, which expires half a year after the contract.
        option_cost: The fraction of the value of options traded that is lost, likewise in [0, 1).
        option_prices: What the option trades at: an array like `spots`, or the model that sets its
            price. By default that is `model`.
        method: How to value the contract. By default it is the best method that needs no
            simulation. With `MonteCarlo`, each path and trade has a simulation of its own.

    Returns:
        The profit on each path, its parts, and the holdings at each time.

    Raises:
        ValueError: If `times` lacks a date of the contract. Also if the contract has no trustworthy
            value at some point, but under `jax.jit` that path gives NaN instead.

    Example:
        Weekly hedging leaves a risk that is small beside the premium of about 8:

        >>> model, market, times = jq.BlackScholes(0.2), jq.Market(100.0), np.linspace(0, 1, 53)
        >>> paths = jq.simulate(model, times, market, jq.MonteCarlo(jax.random.key(0), 500))
        >>> result = jq.hedge(model, jq.European(100.0, 1.0), market, times, paths)
        >>> print(result.pnl.shape, result.pnl.std() < 1.5)
        (500,) True
    """
    warn_if_float32()
    check_model_and_market(model, market)
    check_contract(product)
    check_shapes(model, [product], market)
    check(model)
    check(market)
    costs, policy = checked_costs(cost, option_cost), find_strategy(strategy)
    check_state(state or {}, model, option_prices)
    if isinstance(spots, Paths):
        check_same_times(times, spots.times)
        spots, state = spots.spot, spots.state if state is None else state
    paths = HedgePaths(times, spots, market)
    needs = find_needs([policy], paths.spots.shape[1])
    method = marking_method(model, product, market, method, needs.contract)
    complete = has_dates(product, paths.times)
    accruals, discounts = _accruals(market, paths.times, rebalancing(rebalance, paths))
    life = life_along(product, paths.times, paths.spots, discounts)
    due = agenda(accruals, life, product.maturity)

    def values(model: Any, product: Any, method: Any, needs: Any, due: Array, states: Any) -> Marks:
        method = marking_method(model, product, market, method, needs)
        check_ageing(model)
        check_assumptions(model, [product], market, method)
        days, factors = np.arange(paths.times.size), paths.factors(model, state or {})
        at = PathPoints(paths.times, days, due, discounts, paths.spots, states, factors)
        marks = mark(needs, model, product, market, method, at)
        _check_marks(marks, at, model, product)
        return marks

    marks = values(model, product, method, needs.contract, due.contract, life.states)
    of_option = Marks(*[jnp.zeros_like(paths.spots)] * len(marks))
    if needs.option:
        option = hedging_option(option, market.spot, product.maturity, paths.times[-1])
        of_option = values(model, option, None, needs.option, due.option, ())
        if isinstance(option_prices, AbstractModel):
            traded = values(option_prices, option, None, frozenset(), due.option, ())
            of_option = of_option._replace(price=traded.price)
        elif option_prices is not None:
            prices = paths.like_spots("option_prices", option_prices, None)
            of_option = of_option._replace(price=prices)
    position = Position(
        accruals, paths.spots, due.is_held, product.maturity, life.payments, marks, of_option
    )
    found = paths.as_given(keep_accounts(policy, costs, position))
    return found if complete is True else jax.tree.map(lambda x: nan_unless(complete, x), found)


@jax.jit
@standard_promotion()
def _accruals(market: Market, times: Any, rebalances: Any) -> tuple[Accruals, Array]:
    interest, dividend = (accrued(rate, times) for rate in (market.rate, market.dividend))
    growth, income = (jnp.diff(x, append=x[-1:]) for x in (interest, dividend))
    cash = cash_earned(market, times, jnp.append(times[1:], times[-1]))
    return Accruals(times, rebalances, growth, income, cash), jnp.exp(-interest)


def _check_marks(
    marks: Marks, at: PathPoints, model: AbstractModel, product: AbstractPathProduct
) -> None:
    if is_traced((marks, at)):
        return
    failed = np.argwhere(~np.isfinite(sum(map(np.asarray, marks))) & np.asarray(at.is_due)[:, None])
    if failed.size:
        i, path = failed[0]
        values = {"spot": at.spots} | at.factors
        where = ", ".join(f"{name} = {np.round(x[i, path], 6)}" for name, x in values.items())
        raise ValueError(
            f"{type(product).__name__} has no trustworthy value under {type(model).__name__} at "
            f"{len(failed):,} points, the first on path {path} at time {at.time[i]:g} ({where}). "
            "Try another `method`, such as MonteCarlo. Under jax.jit such paths give NaN instead."
        )
