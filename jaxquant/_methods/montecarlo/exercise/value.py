"""The value of following a fitted policy on fresh paths, and its derivatives.

No policy beats the best one, so the price is biased low. At the best policy a small change in the
stopping times changes nothing, so derivatives hold them fixed and follow the paths. The price's
bias is of second order in the error of the policy, and a derivative's is of first order.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import jacobian_at_zero, nan_unless
from ...._market.market import Market, shift_market
from ...._models.base import AbstractPathModel
from ...._products.base import AbstractProduct
from ...._products.batch import each_contract
from ...._products.noise import Smoothing
from ...results import Estimate, Sensitivities, Shifts
from ..payoffs import Payoffs
from ..replicates import Replicates, replicate
from ..sensitivities import from_replicates, typical_moves
from ..settings import Settings
from ..walk import Position, Walk
from .contract import Exercisable, once_differentiable
from .policy import Policy, fit_policy


def _exercised(walk: Walk, plan: tuple[Exercisable, Policy, Exercisable], paths: Array) -> Payoffs:
    contract, policy, fitted = plan

    def on_date(seen: tuple, at: Position) -> tuple:
        i, alive, cash = seen
        now = walk.observe(at)
        payoff = contract.payoff(now.spot)
        waiting = policy.continuation(fitted, i, *lax.stop_gradient((now.spot, at.state)))
        stop = alive & (payoff > waiting)
        cash = jnp.where(stop, payoff * now.discount, cash)
        return i + 1, alive & ~stop, nan_unless(~(alive & jnp.isnan(waiting + now.spot)), cash)

    start = jnp.zeros((), int), jnp.ones(paths.size, bool), jnp.zeros(paths.size)
    (_, _, cash), _, weight = walk.run(paths, start, on_date)
    unseen = lax.stop_gradient(walk.market.spot) * jnp.minimum(policy.deviation, 1.0)
    return Payoffs(cash[None], weight, unseen[None])


def follow(
    contract: Exercisable, policy: Policy, fitted: Exercisable, differentiating: bool
) -> Replicates:
    """Independent estimates of the price, under a policy that was fitted to `fitted`."""
    walk = contract.walk
    if differentiating:
        # The payoff needs no smoothing, but this gives jump counts their likelihood weights.
        walk = walk._replace(smoothing=Smoothing(jnp.ones(()), jnp.ones(()), jnp.asarray(False)))
    (held,), (one_path,) = replicate(_exercised, walk, (contract, policy, fitted), 1)
    now = contract.payoff(walk.market.spot)
    is_due = contract.today & (now > held.mean())
    return Replicates(jnp.where(is_due, now, held), jnp.where(is_due, 0.0, one_path))


def _gamma(contract: Exercisable, policy: Policy) -> Array:
    """Differences of deltas at two nearby spots, where the same policy stops at other times."""
    walk = contract.walk
    step = walk.market.spot * jnp.clip(0.08 * policy.deviation, 1e-7, 0.05)

    def values(shift: Array) -> Array:
        moved = contract._replace(walk=walk._replace(market=shift_market(walk.market, shift)))
        return follow(moved, policy, contract, True).values

    down, up = lax.map(jax.jacfwd(values), jnp.stack([-step, step]))
    return (up - down) / (2 * step)


def _estimate(inputs: tuple, differentiating: bool) -> Estimate:
    fitted = Exercisable.of(*lax.stop_gradient(inputs))
    return follow(Exercisable.of(*inputs), fit_policy(fitted), fitted, differentiating).estimate()


def exercised_estimate(
    model: AbstractPathModel, product: AbstractProduct, market: Market, method: Settings
) -> Estimate:
    one = once_differentiable(
        _estimate,
        "A simulated price with early exercise has no second derivatives along its paths, since "
        "they would miss the change in the stopping times. `greeks` gives its gamma.",
    )
    return each_contract(lambda p, m: one((model, p, m, method)), product, market)


def exercised_sensitivities(
    model: AbstractPathModel,
    product: AbstractProduct,
    market: Market,
    method: Settings,
    shifts: Shifts,
) -> Sensitivities:
    def one(product: AbstractProduct, market: Market) -> Sensitivities:
        fitted = Exercisable.of(model, product, market, method)
        policy = fit_policy(fitted)

        def moved(shift: Array) -> Replicates:
            new_model, new_market, elapsed = shifts.apply(model, market, shift)
            contract = Exercisable.of(new_model, product, new_market, method, elapsed)
            return follow(contract, policy, fitted, True)

        price, slopes = jacobian_at_zero(moved, shifts.size)
        gamma = _gamma(fitted, policy) if shifts.gamma else None
        scale = typical_moves(model, market, shifts, market.spot, policy.deviation)
        return from_replicates(price, slopes.values, gamma, scale)

    return each_contract(one, product, market)
