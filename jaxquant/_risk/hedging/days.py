"""Valuing a contract day by day through a history of fits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._calibration.fit import Fit
from ..._core.compiling import FAST_COMPILE, ONE_CORE, standard_promotion
from ..._market.market import Market, accrued, cash_earned
from ..._methods.base import AbstractMethod
from ..._methods.marks import Marks, PathPoints
from ..._products.european import European
from ..._quotes.padding import pad_market
from ..._quotes.quotes import Quotes
from .ledger import Accruals, Position, agenda
from .life import life_along
from .strategies import Needs
from .valuation import mark, marking_method

# Lives are padded to a multiple of this many days, so that few lengths are compiled.
_PADDING = 128


class Sale(NamedTuple):
    """A contract that is sold on the day `first` of the history, and has expired by the day `last`."""

    name: str
    product: Any
    option: European
    first: int
    last: int


class ValuedSale(NamedTuple):
    position: Position
    ended_early: bool
    unconverged: int


class Days(NamedTuple):
    """The history. A row of `carry` is the interest, yield and cash from that day to the next."""

    times: np.ndarray
    spots: np.ndarray
    markets: list[Market]
    fits: Sequence[Fit]
    carry: np.ndarray

    @staticmethod
    def of(times: np.ndarray, surfaces: list[Quotes], fits: Sequence[Fit]) -> "Days":
        markets = [pad_market(quotes.market) for quotes in surfaces]
        gaps = np.diff(times, append=times[-1])
        carry = np.array([_carry(*pair) for pair in zip(markets, gaps, strict=True)])
        return Days(times, np.array([float(m.spot) for m in markets]), markets, fits, carry)

    def value(
        self, sale: Sale, needs: Needs, method: AbstractMethod | None, rebalance: int
    ) -> ValuedSale:
        """Value the contract and its option, each day with that day's fit and market."""
        count = sale.last - sale.first + 1
        order = np.arange(count + -count % _PADDING)
        days = np.minimum(sale.first + order, sale.last)
        times, spots = self.times[days] - self.times[sale.first], self.spots[days][:, None]
        interest, dividend, cash = self.carry[days].T * (days < sale.last)
        accruals = Accruals(times, order % rebalance == 0, interest, dividend, cash)
        discounts = np.exp(interest - np.cumsum(interest))
        life = life_along(sale.product, times, spots, discounts)
        due, states = jax.device_get((agenda(accruals, life, sale.product.maturity), life.states))

        def marks(needs: Any, product: Any, method: Any, due: Any, states: Any) -> Marks:
            found: Any = np.zeros((len(Marks._fields), *spots.shape))
            points = PathPoints(times, days, due, discounts, spots, states, {})
            for i in np.flatnonzero(due) if needs else ():
                at = jax.tree.map(lambda x, i=i: x[i : i + 1], points)
                model, market = self.fits[days[i]].model, self.markets[days[i]]
                chosen = marking_method(model, product, market, method, frozenset())
                marked = mark(
                    needs, model, product, market, chosen, at, options=FAST_COMPILE + ONE_CORE
                )
                found[:, i : i + 1] = marked
            return Marks(*found)

        of_contract, of_option = (
            marks(needs.contract, sale.product, method, due.contract, states),
            marks(needs.option, sale.option, None, due.option, ()),
        )
        unconverged = sum(not self.fits[day].converged for day in days[due.contract])
        contract = due.is_held, sale.product.maturity, life.payments
        position = Position(accruals, spots, *contract, of_contract, of_option)
        return ValuedSale(position, not due.is_held[: count - 1].all(), unconverged)


@jax.jit
@standard_promotion()
def _carry(market: Market, gap: Any) -> Any:
    return (
        accrued(market.rate, gap),
        accrued(market.dividend, gap),
        cash_earned(market, 0 * gap, gap),
    )
