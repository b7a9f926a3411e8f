"""`backtest`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._calibration.calibrate import calibrate_history
from ..._calibration.fit import Fit
from ..._core.threads import map_on_cores
from ..._core.types import Real
from ..._core.warning import warn_caller
from ..._methods.base import AbstractMethod
from ..._models.base import AbstractModel
from ..._products.dates import SAME_TIME
from ..._products.european import European
from ..._quotes.quotes import Quotes
from ..names import by_name
from .days import Days, Sale
from .inputs import check_contract, check_stride, checked_costs, hedging_option
from .ledger import keep_accounts
from .strategies import find_needs, find_strategy
from .valuation import marking_method

if TYPE_CHECKING:
    import pandas as pd

_PARTS = "pnl", "premium", "payoff", "stock", "dividends", "option", "interest", "costs"
_COLUMNS = "contract", "strategy", "start", "end", "spot", *_PARTS, "ended_early", "unconverged"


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

    A day's prices and trades use only that day's fit and market, and the closes so far. Years have
    365 days, and a date of a contract that falls between two days takes the later close. A contract
    that would outlast the history is not sold.

    Args:
        model: A model or a model class to start the fits from. Or the list from
            `calibrate_history`, with a fit for each day in order, to use the same fits again.
        product: A function from the day's spot to one contract without early exercise, whose dates
            count in years from that day. Or a contract, or a list or dict of either.
        history: Each day's `Quotes` by date, as a dict or a pandas Series.
        strategy: `"delta"`, `"delta_vega"`, `"minimum_variance"` or a function of a `HedgeView`,
            which `hedge` describes. Or a list or dict of strategies, which share their valuations.
        start_every: The number of days of the history between sales, at least 1.
        rebalance: The number of days of the history between trades, at least 1.
        cost: The fraction of the value of shares traded that is lost, at least 0 and below 1.
        option: A function from the spot on the day of a sale to the `European` to hedge with, which
            trades at model prices. By default it is a call struck at that spot, which expires half
            a year after the contract.
        option_cost: The fraction of the value of options traded that is lost, likewise in [0, 1).
        method: How to value the contracts. By default it is the best method that needs no
            simulation. It does not apply to the fits: to choose theirs, pass the result of
            `calibrate_history(..., method=...)` as `model`.
        **calibration: Keywords of `calibrate_history`, such as `penalty`.

    Returns:
        A row for each `contract`, `strategy` and `start`, with the `spot` then, the `end` date and
        the amounts of a `Hedge`. `ended_early` marks a knock-out or an early call. `unconverged`
        counts the days on which the contract was valued with a fit that had not converged. A hedge
        that meets a day with no trustworthy value is NaN, with a warning.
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
    days = Days.of(times, surfaces, _fits(model, surfaces, calibration))
    needs = find_needs(list(strategies.values()), 1)
    for sale in sales:
        start = days.fits[sale.first].model, sale.product, days.markets[sale.first]
        marking_method(*start, method, needs.contract)

    def run(sale: Sale) -> list[tuple]:
        position, *notes = days.value(sale, needs, method, rebalance)
        terms = dates[sale.first], dates[sale.last], days.spots[sale.first]
        hedges = {name: keep_accounts(each, costs, position) for name, each in strategies.items()}
        return [
            (sale.name, name, *terms, *(getattr(found, x).item() for x in _PARTS), *notes)
            for name, found in hedges.items()
        ]

    found = map_on_cores(run, sales, in_order=method is not None and method._spans_devices())
    table = pd.DataFrame([row for rows in found for row in rows], None, _COLUMNS)
    if failed := np.isnan(np.asarray(table["pnl"])).sum():
        message = (
            f"{failed} of {len(table)} hedges met a day with no trustworthy value, and are NaN"
        )
        warn_caller(message)
    return table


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


def _schedule(product: Any, option: Any, times: np.ndarray, spots: list, every: int) -> list[Sale]:
    def on_day(maker: Any, day: int) -> Any:
        return maker(spots[day]) if callable(maker) else maker

    makers, sales = by_name("product", product, lambda x: type(on_day(x, 0)).__name__), []
    for first in range(0, times.size, every):
        for name, maker in makers.items():
            check_contract(contract := on_day(maker, first))
            maturity = float(contract.maturity)
            last = int(np.searchsorted(times, times[first] + maturity - SAME_TIME))
            if last < times.size:
                vanilla = hedging_option(on_day(option, first), spots[first], maturity, maturity)
                sales.append(Sale(name, contract, vanilla, first, last))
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
