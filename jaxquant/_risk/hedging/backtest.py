"""`backtest`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..._calibration.calibrate import calibrate_history
from ..._calibration.fit import Fit
from ..._market.market import Market, accrued
from ..._models.base import AbstractModel
from ..._numerics.parameters import Real
from ..._pricing.method import AbstractMethod
from ..._products.european import European
from ..._products.resumed import SAME_TIME
from ..._quotes.padding import pad_market
from ..._quotes.quotes import Quotes
from ..names import by_name
from .history import live
from .ledger import Calendar, agenda, keep_accounts
from .marks import Date, check_pricing, mark
from .moves import Marks
from .strategies import find_needs, find_strategy
from .terms import check_contract, check_stride, checked_costs, hedging_option

if TYPE_CHECKING:
    import pandas as pd

_PARTS = "pnl", "premium", "payoff", "stock", "dividends", "option", "interest", "costs"
_COLUMNS = "contract", "strategy", "start", "end", "spot", *_PARTS, "ended_early", "unconverged"
# Lives are padded to a multiple of this many days, so that few lengths are compiled.
_PADDING = 128


def backtest(
    model: AbstractModel | type[AbstractModel] | Sequence[Fit],
    product: Any,
    history: Mapping[Any, Quotes],
    *,
    strategy: Any = "delta",
    start_every: int = 21,
    rebalance: int = 1,
    cost: Real = 0.0,
    option: Callable[[float], European] | None = None,
    option_cost: Real = 0.0,
    method: AbstractMethod | None = None,
    **calibration: Any,
) -> "pd.DataFrame":
    """Recalibrate on each day of a history, sell contracts on a schedule, and hedge each to expiry.

    A day's prices and trades use only that day's fit and market, and the closes so far. A date of a
    contract that falls between two days takes the later close. A contract that would outlast the
    history is not sold. The other arguments are those of `hedge`.

    Args:
        model: As for `calibrate_history`, or its result, to use the same fits again.
        product: A function from the day's spot to the contract, whose dates count from that day.
            Or a contract, or a dict of either.
        history: Each day's `Quotes`, by date, as a dict or a pandas Series.
        strategy: One strategy, or a list or dict of them, which share their valuations.
        start_every, rebalance: Days of the history between sales, and between trades.
        option: A function from the day's spot to the hedging option, which trades at model prices.
        calibration: Passed to `calibrate_history`.

    Returns:
        A row for each contract, strategy and start, with the `spot` then and the amounts of a
        `Hedge`. `ended_early` marks a knock-out, and `unconverged` counts the days on which the
        contract was valued with a fit that had not converged.
    """
    import pandas as pd

    check_stride("start_every", start_every)
    check_stride("rebalance", rebalance)
    costs, strategies = checked_costs(cost, option_cost), by_name("strategy", strategy)
    strategies = {name: find_strategy(each) for name, each in strategies.items()}
    dates, surfaces, was_sorted = _in_order(history)
    if isinstance(model, list | tuple) and not was_sorted:
        raise ValueError("Fits that are given must be made in the order of time. Sort the history.")
    times = np.asarray((dates - dates[0]) / pd.Timedelta(days=365), float)
    sales = _schedule(product, option, times, [float(q.market.spot) for q in surfaces], start_every)
    days = _Days.of(times, surfaces, _fits(model, surfaces, calibration))
    needs = find_needs(list(strategies.values()), 1)
    for sale in sales:
        check_pricing(days.fits[0].model, sale.product, method, needs[0])

    def run(sale: _Sale) -> list[tuple]:
        books, notes = days.value(sale, needs, method, rebalance)
        terms = dates[sale.first], dates[sale.last], days.spots[sale.first]
        hedges = {name: keep_accounts(each, *books, costs) for name, each in strategies.items()}
        return [
            (sale.name, name, *terms, *(getattr(found, x).item() for x in _PARTS), *notes)
            for name, found in hedges.items()
        ]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        table = pd.DataFrame([row for rows in pool.map(run, sales) for row in rows], None, _COLUMNS)
    if failed := int(table["pnl"].isna().sum()):
        message = (
            f"{failed} of {len(table)} hedges met a day with no trustworthy value, and are NaN"
        )
        warnings.warn(message, stacklevel=2)
    return table


class _Sale(NamedTuple):
    name: str
    product: Any
    option: European
    first: int
    last: int


class _Days(NamedTuple):
    """The history, with the logs of interest and dividends from each day to the next."""

    times: np.ndarray
    spots: np.ndarray
    markets: list[Market]
    fits: Sequence[Fit]
    yields: np.ndarray

    @staticmethod
    def of(times: np.ndarray, surfaces: list[Quotes], fits: Sequence[Fit]) -> "_Days":
        markets = [pad_market(quotes.market) for quotes in surfaces]
        gaps = np.diff(times, append=times[-1])
        yields = np.array([_yields(*pair) for pair in zip(markets, gaps, strict=True)])
        return _Days(times, np.array([float(m.spot) for m in markets]), markets, fits, yields)

    def value(self, sale: _Sale, needs: Any, method: Any, rebalance: int) -> tuple[tuple, tuple]:
        """What `keep_accounts` needs of one contract, and the last two columns of its rows."""
        count = sale.last - sale.first + 1
        order = np.arange(count + -count % _PADDING)
        days = np.minimum(sale.first + order, sale.last)
        times, spots = self.times[days] - self.times[sale.first], self.spots[days][:, None]
        interest, dividend = self.yields[days].T * (days < sale.last)
        calendar = Calendar(times, order % rebalance == 0, interest, dividend)
        discounts = np.exp(interest - np.cumsum(interest))
        life = live(sale.product, times, spots, discounts)
        due, states = jax.device_get((agenda(calendar, life, sale.product.maturity), life.states))

        def marks(needs: Any, product: Any, method: Any, due: Any, states: Any) -> Marks:
            found = np.zeros((len(Marks._fields), *spots.shape))
            for i in np.flatnonzero(due) if needs else ():
                at = jax.tree.map(lambda x, i=i: x[i], Date(times, discounts, spots, states, {}))
                model, market = self.fits[days[i]].model, self.markets[days[i]]
                found[:, i] = mark(needs, model, product, market, method, days[i], at)
            return Marks(*found)

        both = (
            marks(needs[0], sale.product, method, due.contract, states),
            marks(needs[1], sale.option, None, due.option, ()),
        )
        unconverged = sum(not self.fits[day].converged for day in days[due.contract])
        books = calendar, spots, due.is_held, sale.product.maturity, life.payoff, both
        return books, (not due.is_held[: count - 1].all(), unconverged)


@jax.jit
def _yields(market: Market, gap: Any) -> Any:
    return accrued(market.rate, gap), accrued(market.dividend, gap)


def _in_order(history: Any) -> tuple[Any, list[Quotes], bool]:
    import pandas as pd

    pairs = list(history.items()) if hasattr(history, "items") else []
    if not pairs or not all(isinstance(quotes, Quotes) for _, quotes in pairs):
        raise TypeError("history must be a dict or a Series from each date to that day's Quotes")
    keys = [key for key, _ in pairs]
    try:
        if any(isinstance(key, int | float | np.number) for key in keys):
            raise ValueError
        dates = pd.to_datetime(keys, format="ISO8601")
    except (TypeError, ValueError):
        raise ValueError(
            f"history needs dates such as '2024-03-14' as keys, got {keys[:3]}"
        ) from None
    if dates.has_duplicates or dates.hasnans:
        raise ValueError("A date of the history is missing or comes twice")
    order = dates.argsort()
    return dates[order], [pairs[i][1] for i in order], dates.is_monotonic_increasing


def _schedule(product: Any, option: Any, times: np.ndarray, spots: list, every: int) -> list[_Sale]:
    def on_day(maker: Any, day: int) -> Any:
        return maker(spots[day]) if callable(maker) else maker

    sales = []
    for first in range(0, times.size, every):
        for name, maker in by_name(
            "product", product, lambda x: type(on_day(x, 0)).__name__
        ).items():
            check_contract(contract := on_day(maker, first))
            maturity = float(contract.maturity)
            last = int(np.searchsorted(times, times[first] + maturity - SAME_TIME))
            if last < times.size:
                vanilla = hedging_option(on_day(option, first), spots[first], maturity, maturity)
                sales.append(_Sale(name, contract, vanilla, first, last))
    if not sales:
        raise ValueError(
            f"No contract expires within the history, which spans {times[-1]:.3g} years"
        )
    return sales


def _fits(model: Any, surfaces: list[Quotes], calibration: dict[str, Any]) -> Sequence[Fit]:
    if not isinstance(model, list | tuple):
        return calibrate_history(model, surfaces, **calibration)
    if len(model) != len(surfaces) or not all(isinstance(fit, Fit) for fit in model):
        raise ValueError(f"A list needs one Fit for each of the {len(surfaces)} days, in order")
    if calibration:
        raise TypeError(f"{', '.join(calibration)} would not apply to fits that are already made")
    return model
