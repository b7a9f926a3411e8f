"""The value of following a fitted policy on fresh paths, and its derivatives.

No policy beats the best one, so the price is biased low. At the best policy a small change in the
stopping times changes nothing, so derivatives hold them fixed and follow the paths. The price's
bias is of second order in the error of the policy, and a derivative's is of first order.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import nan_unless
from ...._market.market import Market, shift_market
from ...._products.noise import Smoothing
from ...base import Estimate
from ..blocks import sum_over_blocks
from ..layout import independent, layout
from ..method import MonteCarlo
from ..replicates import summarise
from ..walk import Position
from .contract import Contract, each_contract, once_differentiable
from .policy import Policy, fit_policy


def follow(contract: Contract, policy: Policy, fitted: Contract, differentiating: bool) -> Array:
    """Independent estimates of the price, under a policy that was fitted to `fitted`."""
    walk = contract.walk
    if differentiating:
        # The payoff needs no smoothing, but this gives jump counts their likelihood weights.
        walk = walk._replace(smoothing=Smoothing(jnp.ones(()), jnp.ones(()), jnp.asarray(False)))
    method = walk.method
    blocks, lanes = layout(method)

    def on_date(seen: tuple, at: Position) -> tuple:
        i, alive, cash = seen
        now = walk.observe(at)
        payoff = contract.payoff(now.spot)
        waiting = policy.continuation(fitted, i, *lax.stop_gradient((now.spot, at.state)))
        stop = alive & (payoff > waiting)
        cash = jnp.where(stop, payoff * now.discount, cash)
        return i + 1, alive & ~stop, nan_unless(~(alive & jnp.isnan(waiting + now.spot)), cash)

    def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        paths = block * lanes + jnp.arange(lanes)
        start = jnp.zeros((), int), jnp.ones(lanes, bool), jnp.zeros(lanes)
        (_, _, cash), _, weight = walk.run(paths, start, on_date)
        weight = jnp.where(paths < method.paths, weight, 0.0)
        return sums[0] + (cash * weight)[None], sums[1] + weight[None]

    sums = sum_over_blocks(add_block, (jnp.zeros((1, lanes)),) * 2, blocks, method)
    total, weight = (independent(x, method)[0] for x in sums)
    mean = total.sum() / weight.sum()
    held = mean + (total - weight * mean) / weight.mean()
    now = contract.payoff(walk.market.spot)
    value = jnp.where(contract.today & (now > mean), now, held)
    return nan_unless(~jnp.isnan(walk.grid.horizon), value)


def gamma_lanes(contract: Contract, policy: Policy) -> Array:
    """Differences of deltas at two nearby spots, where the same policy stops at other times."""
    walk = contract.walk
    step = walk.market.spot * jnp.clip(0.08 * policy.deviation, 1e-7, 0.05)

    def lanes(shift: Array) -> Array:
        moved = contract._replace(walk=walk._replace(market=shift_market(walk.market, shift)))
        return follow(moved, policy, contract, True)

    down, up = lax.map(jax.jacfwd(lanes), jnp.stack([-step, step]))
    return (up - down) / (2 * step)


def _estimate(inputs: tuple, differentiating: bool) -> Estimate:
    fitted = Contract.pose(*lax.stop_gradient(inputs))
    return summarise(follow(Contract.pose(*inputs), fit_policy(fitted), fitted, differentiating))


def exercised_estimate(model: Any, product: Any, market: Market, method: MonteCarlo) -> Estimate:
    one = once_differentiable(
        _estimate,
        "A simulated price with early exercise has no second derivatives along its paths, since "
        "they would miss the change in the stopping times. `greeks` gives its gamma.",
    )
    return each_contract(lambda p, m: one((model, p, m, method)), product, market)
