"""The value of following a fitted policy on fresh paths, and its derivatives.

No policy beats the best one, so the price is biased low. At the best policy a small change in the
stopping times changes nothing, so derivatives hold them fixed and follow the paths. The price's
bias is of second order in the error of the policy, and a derivative's is of first order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.adjoint.linear import Vector
from ...._core.derivatives import flat, jacobian_at_zero, nan_unless, perturbed, select, shifted
from ...._core.modes import FEW_INPUTS, once_differentiable
from ...._market.market import Market, shift_market
from ...._models.base import AbstractPathModel
from ...._models.step_probes import reads_spot, weights_paths
from ...._products.base import AbstractProduct, where_tree
from ...._products.batch import each_contract
from ...._products.noise import Smoothing
from ...results import Estimate, Sensitivities, Shifts
from ..absorption import with_absorption
from ..adjoint import Sweeps, linearise_simulation
from ..differences import cross_gammas
from ..onsets import across_onsets
from ..payoffs import Payoffs
from ..pilot import find_smoothing
from ..replicates import Replicates
from ..sensitivities import from_replicates, typical_moves
from ..settings import Settings
from ..simulation import Simulation
from ..slopes import slope_replicates
from ..walk import Position
from .contract import Exercisable
from .policy import Policy, fit_policy


def _exercised(plan: tuple[Exercisable, Policy, Exercisable], paths: Array) -> list[Payoffs]:
    """The payoffs of a contract, under a policy that was fitted to the second contract of `plan`."""
    contract, policy, fitted = plan
    walk = contract.walk

    def on_date(seen: tuple, at: Position) -> tuple:
        i, alive, cash, absorption = seen
        now = contract.observe(at)
        payoff = contract.payoff_on(i, now.spot)
        waiting = policy.continuation(
            fitted, i, *lax.stop_gradient((now.spot, contract.factors(at)))
        )
        stop = alive & (payoff > waiting)
        cash = jnp.where(stop, payoff * now.discount, cash)
        cash = nan_unless(~(alive & jnp.isnan(waiting + now.spot)), cash)
        return i + 1, alive & ~stop, cash, where_tree(alive, at.absorption, absorption)

    alive, today = jnp.ones(paths.size, bool), walk.start(paths.size)
    start = jnp.zeros((), int), alive, jnp.zeros(paths.size), today.absorption
    (_, _, cash, absorption), _, weight = walk.run(paths, start, on_date)
    unseen = lax.stop_gradient(contract.size) * jnp.minimum(policy.deviation, 1.0)
    cash = with_absorption(cash, absorption, walk.method.antithetic)
    return [Payoffs(cash[None], weight[None], unseen[None])]


def _for_derivatives(contract: Exercisable, policy: Policy, fitted: Exercisable) -> Simulation:
    """`_paths` in a form that may be differentiated. `fitted` comes from `_fit`."""

    def under(contract: Exercisable, model: AbstractPathModel, smoothing: Any) -> Simulation:
        walk = contract.walk._replace(model=model, smoothing=smoothing)
        return _paths(contract._replace(walk=walk), policy, fitted)

    return across_onsets(
        contract.walk.model,
        lambda model: under(contract, model, fitted.walk.smoothing),
        lambda model: under(lax.stop_gradient(contract), model, None).replicates(),
    )


def _paths(contract: Exercisable, policy: Policy, fitted: Exercisable) -> Simulation:
    walk = contract.walk

    def finish(sums: list[Payoffs]) -> list[Replicates]:
        held, now = Replicates.of(sums[0], walk), contract.payoff(contract.spot)
        is_due = contract.today & (now > held.values.mean())
        return [
            Replicates(jnp.where(is_due, now, held.values), jnp.where(is_due, 0.0, held.one_path))
        ]

    return Simulation(walk.method, (contract, policy, fitted), _exercised, [(1, 1)], finish)


def follow(contract: Exercisable, policy: Policy) -> Replicates:
    """Independent estimates of the price, under the policy that was fitted to the contract."""
    (found,) = _paths(contract, policy, contract).replicates()
    return Replicates(*(x[0] for x in found))


def _gamma(contract: Exercisable, policy: Policy) -> Array:
    """Differences of deltas at two nearby spots, where the same policy stops at other times."""
    walk = contract.walk
    bump = jnp.clip(0.08 * policy.deviation, 1e-7, 0.05)

    def values(market: Market) -> Array:
        moved = contract._replace(walk=walk._replace(market=market))
        return _for_derivatives(moved, policy, contract).replicates()[0].values[0]

    if contract.underlying is not None:
        return cross_gammas(lambda market: [values(market)], walk.market, bump)[0][0]
    step = walk.market.spot * bump
    delta = jax.jacfwd(lambda x: values(shift_market(walk.market, x)))
    down, up = lax.map(delta, jnp.stack([-step, step]))
    return (up - down) / (2 * step)


def _fit(inputs: tuple) -> tuple[Policy, Exercisable]:
    """The policy, and the contract that it was fitted to, ready for derivatives."""
    fitted = Exercisable.of(*lax.stop_gradient(inputs))
    # The payoff needs no smoothing, but with one the paths have their likelihood weights.
    smoothing = Smoothing(jnp.ones(()), jnp.ones(()), None, jnp.asarray(False))
    if reads_spot(fitted.walk.model):
        smoothing = find_smoothing(fitted.walk)
    return fit_policy(fitted), fitted._replace(walk=fitted.walk._replace(smoothing=smoothing))


def _simulation(inputs: tuple, fit: tuple[Policy, Exercisable]) -> Simulation:
    return _for_derivatives(Exercisable.of(*inputs), *fit)


def _estimates(inputs: tuple) -> list[Estimate]:
    contract = Exercisable.of(*inputs)
    simulation = _paths(contract, fit_policy(contract), contract)
    return [each.estimate() for each in simulation.replicates()]


def _linearise(inputs: tuple, tangent: tuple) -> tuple[list[Estimate], list[Estimate]]:
    chosen = perturbed(tangent)
    vector = select(tangent, chosen)
    size = sum(x.size for x in vector)

    def table(inputs: tuple) -> tuple[list[Estimate], Callable[[Vector], Vector]]:
        def moved(shift: Array) -> list[Estimate]:
            simulation = _simulation(shifted(inputs, chosen, shift), fit)
            return [each.estimate() for each in simulation.replicates()]

        fit = _fit(inputs)
        found, (slopes,) = jacobian_at_zero(moved, size)
        return found, lambda vector: [flat(vector) @ slopes.value]

    if size <= FEW_INPUTS:
        found, apply = table(inputs)
        (change,) = apply(vector)
    else:
        found, (change,) = linearise_simulation(
            Sweeps(_fit, _simulation, chosen),
            inputs,
            vector,
            in_one_pass=not weights_paths(inputs[0], inputs[3].scheme),
            estimates=_estimates,
            table=lambda inputs: table(inputs)[1],
            directions=size,
        )
    return found, [Estimate(change, jnp.zeros_like(change))]


def exercised_estimate(
    model: AbstractPathModel, product: AbstractProduct, market: Market, method: Settings
) -> Estimate:
    estimates = once_differentiable(
        _estimates,
        _linearise,
        "A simulated price with early exercise has no second derivatives along its paths, since "
        "they would miss the change in the stopping times. `greeks` gives its gamma.",
    )

    def one(product: AbstractProduct, market: Market) -> Estimate:
        return Estimate(*(x[0] for x in estimates((model, product, market, method))[0]))

    return each_contract(one, product, market)


def exercised_sensitivities(
    model: AbstractPathModel,
    product: AbstractProduct,
    market: Market,
    method: Settings,
    shifts: Shifts,
) -> Sensitivities:
    def one(product: AbstractProduct, market: Market) -> Sensitivities:
        policy, fitted = _fit((model, product, market, method))

        def moved(point: tuple, fit: tuple[Policy, Exercisable]) -> Simulation:
            shift, (model, product, market, method) = point
            model, market, elapsed = shifts.apply(model, market, shift)
            return _for_derivatives(Exercisable.of(model, product, market, method, elapsed), *fit)

        given = model, product, market, method
        (price,), (slopes,) = slope_replicates(moved, given, (policy, fitted), shifts.size, 1)
        gamma = _gamma(fitted, policy) if shifts.gamma else None
        scale = typical_moves(model, market, shifts, market.spot, policy.deviation)
        return from_replicates(Replicates(*(x[0] for x in price)), slopes[:, 0], gamma, scale)

    return each_contract(one, product, market)
