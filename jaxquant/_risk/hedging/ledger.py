"""The trades of a strategy, and the accounts that follow from them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._core.types import Level
from ..._methods.marks import Marks
from ..._products.dates import SAME_TIME
from .inputs import Costs
from .life import Life, Payments
from .strategies import HedgeView, Strategy, holdings


class Hedge(eqx.Module):
    """The profit from selling a contract and hedging it, as `hedge` returns it.

        pnl = premium - payoff + stock + dividends + option + interest - costs

    Each of these has an entry for each path, in the currency of the spot. Nothing is discounted.
    `stock` and `option` are gains in cash, from the holdings `shares` and `options`.

    Attributes:
        pnl: The profit, which is the balance of the cash account at the last time.
        premium: The model price received at time 0.
        payoff: What the contract paid, and the model price of the rest if the paths end before it
            does. A coupon, an early redemption or a rebate at the hit counts at its face value, and
            leaves the cash account when it is paid.
        stock: The gain from moves in the price of the shares held.
        dividends: What the shares earned, as a yield and in cash.
        option: The gain from trading the hedging option. For the number held, see `options`.
        interest: The interest on the cash account, which takes every other flow.
        costs: The transaction costs, on shares and options together.
        shares: The number of shares held after trading at each time, of shape (paths, len(times)).
        options: The number of hedging options held, in the same shape.
    """

    pnl: Array
    premium: Array
    payoff: Array
    stock: Array
    dividends: Array
    option: Array
    interest: Array
    costs: Array
    shares: Array
    options: Array


class Accruals(NamedTuple):
    """For each time, whether to rebalance, and what accrues until the next.

    `interest` and `dividend` are logarithms of growth, and `cash` is from cash dividends, for a share.
    """

    time: Array
    rebalances: Array
    interest: Array
    dividend: Array
    cash: Array


class Agenda(NamedTuple):
    """Where a hedge may be held, and the times at which each instrument needs a value."""

    is_held: Array
    contract: Array
    option: Array


class Position(NamedTuple):
    """A contract that has been sold, with all that a hedge of it needs, whatever its strategy.

    `spots`, `is_held` and the values of the `contract` and the `option` have the axes (times, paths).
    """

    accruals: Accruals
    spots: Level
    is_held: Array
    maturity: Array
    payments: Payments
    contract: Marks
    option: Marks


@eqx.filter_jit
def agenda(accruals: Accruals, life: Life, maturity: Array) -> Agenda:
    order = jnp.arange(accruals.time.size)
    first, last = order == 0, order == order[-1]
    is_held = life.is_open & ~last[:, None]
    trades = accruals.rebalances & is_held.any(1)
    closes = jnp.append(False, (is_held[:-1] & ~is_held[1:]).any(1))
    unfinished = last & (accruals.time < maturity - SAME_TIME)
    return Agenda(is_held, trades | first | unfinished, trades | closes)


@eqx.filter_jit
def keep_accounts(strategy: Strategy, costs: Costs, position: Position) -> Hedge:
    """Trade by the strategy at each time, and carry the cash account to the last."""
    accruals, spots, is_held, maturity, payments, contract_marks, option_marks = position
    expired, premium = accruals.time >= maturity - SAME_TIME, contract_marks.price[0]
    # What was not paid early is settled at maturity, or bought back at the last time.
    whole = jnp.where(expired[-1], payments.payoff, contract_marks.price[-1])
    end = jnp.where(expired[-1], jnp.argmax(expired), expired.size - 1)
    paid = payments.early.at[end].add(whole - payments.grown[end])
    still_owed = contract_marks._replace(price=contract_marks.price - payments.grown)

    def trade(account: tuple[Array, Array, Array], row: tuple) -> tuple[tuple, tuple]:
        cash, shares, options = account
        day, owed, spot, next_spot, may_hold, contract, option = row
        view = HedgeView(
            time=day.time,
            time_left=maturity - day.time,
            spot=spot,
            **contract._asdict(),
            option_price=option.price,
            option_delta=option.delta,
            option_gamma=option.gamma,
            option_vega=option.vega,
            shares=shares,
            options=options,
        )
        new_shares, new_options = (
            jnp.where(may_hold, old if new is None else jnp.where(day.rebalances, new, old), 0.0)
            for new, old in zip(holdings(strategy, view), (shares, options), strict=True)
        )
        on_shares = (new_shares - shares) * spot
        on_options = (new_options - options) * jnp.where(may_hold | (options != 0), option.price, 0)
        cost = costs.shares * jnp.abs(on_shares) + costs.options * jnp.abs(on_options)
        cash = cash - on_shares - on_options - cost - owed
        interest = cash * jnp.expm1(day.interest)
        # Dividends buy more shares until the next time, so that a share earns exactly the carry.
        dividends = new_shares * (next_spot * jnp.expm1(day.dividend) + day.cash)
        flows = new_shares * (next_spot - spot), dividends, -on_options, interest, cost
        held = new_shares, new_options
        return (cash + interest + dividends, *held), (flows, held)

    following, zero = jnp.concatenate([spots[1:], spots[-1:]]), jnp.zeros_like(premium)
    rows = accruals, paid, spots, following, is_held, still_owed, option_marks
    (pnl, _, _), (flows, held) = lax.scan(trade, (premium, zero, zero), rows)
    return Hedge(pnl, premium, paid.sum(0), *(x.sum(0) for x in flows), *(x.T for x in held))
