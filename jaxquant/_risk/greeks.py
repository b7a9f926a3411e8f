"""Sensitivities of a price."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._market.market import Market, shift_market
from .._models.base import AbstractModel
from .._numerics.derivatives import jacobian_at_zero, nan_unless, refuse_derivative, select, shifted
from .._numerics.parameters import is_traced, parameters, replace
from .._pricing.backward.simulated_contract import Contract, each_contract
from .._pricing.backward.simulated_policy import fit_policy
from .._pricing.backward.simulated_price import follow, gamma_lanes
from .._pricing.checks import check_shapes
from .._pricing.dispatch import resolve
from .._pricing.method import AbstractMethod, Estimate
from .._pricing.montecarlo.bumps import STENCIL, difference, level_bumps
from .._pricing.montecarlo.method import MonteCarlo
from .._pricing.montecarlo.problem import Problem
from .._pricing.montecarlo.replicates import summarise
from .._pricing.price import deterministic_estimate, explain_failure, guard, split_by_exercise

_FIRST_ORDER = ("delta", "vega", "theta", "rho", "dividend_rho")


class Greeks(eqx.Module):
    """A price and its derivatives, each per unit of its input and with the price's shape.

    Attributes:
        vega: In today's volatility, as the model's docstring defines it.
        theta: Per year of calendar time: every future date draws nearer, and the spot, the curves
            and the model's parameters stay as they are.
        rho, dividend_rho: For a parallel shift of the curve.
        model: A model whose fields hold the derivative in each parameter, and None for knots.
        error: Under Monte Carlo, the standard error of each of the above. Otherwise None.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    dividend_rho: Array
    model: Any
    error: "Greeks | None" = None


def greeks(
    model: AbstractModel, product: Any, market: Market, method: AbstractMethod | None = None
) -> Any:
    """The `Greeks` of a product, or the same container of them for a list or dict of products."""
    products, methods, structure = resolve(model, product, market, method)
    results = _greeks(model, products, market, methods) if products else []
    if not is_traced(results) and any(jnp.isnan(each.price).any() for each in results):
        explain_failure(model, product, market, method)
    if not is_traced(results) and any(jnp.isnan(each.delta).any() for each in results):
        raise ValueError(
            f"The derivatives of this price under {type(model).__name__} cannot be trusted here. A "
            "transform's integral may not converge, or simulated paths may reach a price of zero, or "
            "a parameter may be at a value where jumps begin."
        )
    return structure.unflatten(results)


def _moving(model: AbstractModel) -> list[bool]:
    """Which leaves are parameters, and not fixed tables or knots."""
    tables = {
        n: False for n, _, domain in parameters(model) if domain.vector and not domain.calibrated
    }
    return jax.tree.leaves(replace(jax.tree.map(lambda _: True, model), tables))


def _move(model: AbstractModel, market: Market, shift: Array) -> tuple[Any, Market, Array]:
    """The model, market and elapsed time after moves in `_FIRST_ORDER`, then in each parameter."""
    spot, volatility, elapsed, rate, dividend = shift[: len(_FIRST_ORDER)]
    # Only the slope of each parameter in volatility is wanted, so that an infinite one, such as
    # that of a square root at zero, cannot spoil the other Greeks.
    slopes = jax.jvp(model.shift_volatility, (jnp.zeros(()),), (jnp.ones(()),))[1]
    moved = shifted(model, _moving(model), shift[len(_FIRST_ORDER) :])
    if slopes is not None:
        moved = jax.tree.map(
            lambda x, s: x + jnp.nan_to_num(s, posinf=0) * volatility, moved, slopes
        )
    return moved, shift_market(market, spot, rate, dividend), elapsed


def _assemble(model: AbstractModel, price: Array, slopes: Array, gamma: Array) -> Greeks:
    named = dict(zip(_FIRST_ORDER, slopes, strict=False))
    if model.shift_volatility(jnp.zeros(())) is None:
        named["vega"] = jnp.full_like(price, jnp.nan)
    leaves, structure = jax.tree.flatten(model)
    start, by_parameter = len(_FIRST_ORDER), []
    for leaf, moves in zip(leaves, _moving(model), strict=True):
        if not moves:
            by_parameter.append(None)
            continue
        block = jnp.moveaxis(slopes[start : start + leaf.size], 0, -1)
        by_parameter.append(block.reshape(price.shape + leaf.shape))
        start += leaf.size
    return Greeks(price=price, gamma=gamma, model=structure.unflatten(by_parameter), **named)


@jax.jit
def _greeks(model: Any, products: list[Any], market: Market, methods: list[Any]) -> list[Greeks]:
    check_shapes(model, products, market)
    size = len(_FIRST_ORDER) + sum(leaf.size for leaf in select(model, _moving(model)))
    if isinstance(methods[0], MonteCarlo):
        message = "Monte Carlo Greeks cannot be differentiated again. Use jax.hessian on `price`."
        model, products, market = refuse_derivative((model, products, market), message)
        found = split_by_exercise(
            products,
            lambda others: _simulated(model, others, market, methods[0], size),
            lambda early: _exercised(model, early, market, methods[0], size),
        )
    else:
        pairs = zip(products, methods, strict=True)
        found = [_deterministic(model, p, market, m, size) for p, m in pairs]
    results = []
    for product, method, (result, error) in zip(products, methods, found, strict=True):
        ok = guard(model, product, market, method, Estimate(result.price, error))
        results.append(jax.tree.map(_masking(ok), result))
    return results


def _masking(ok: Array) -> Callable[[Array], Array]:
    return lambda x: nan_unless(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x)


def _deterministic(
    model: AbstractModel, product: Any, market: Market, method: AbstractMethod, size: int
) -> tuple[Greeks, Array]:
    def moved(shift: Array) -> Estimate:
        new_model, new_market, elapsed = _move(model, market, shift)
        return deterministic_estimate(new_model, product, new_market, method, elapsed)

    def at_spot(shift: Array) -> Array:
        return deterministic_estimate(
            model, product, shift_market(market, shift), method, 0.0
        ).value

    estimate, slopes = jacobian_at_zero(moved, size)
    gamma = jax.jacfwd(jax.jacfwd(at_spot))(jnp.zeros(()))
    return _assemble(model, estimate.value, slopes.value, gamma), estimate.error


def _exercised(
    model: Any, product: Any, market: Market, method: MonteCarlo, size: int
) -> tuple[Greeks, Array]:
    def one(product: Any, market: Market) -> tuple[Greeks, Array]:
        fitted = Contract.pose(model, product, market, method)
        policy = fit_policy(fitted)

        def lanes(shift: Array) -> Array:
            new_model, new_market, elapsed = _move(model, market, shift)
            moved = Contract.pose(new_model, product, new_market, method, elapsed)
            return follow(moved, policy, fitted, True)

        each = *jacobian_at_zero(lanes, size), gamma_lanes(fitted, policy)
        means, errors = zip(*map(summarise, each), strict=True)
        result = dataclasses.replace(_assemble(model, *means), error=_assemble(model, *errors))
        return result, errors[0]

    return each_contract(one, product, market)


def _simulated(
    model: Any, products: list[Any], market: Market, method: MonteCarlo, size: int
) -> list[tuple[Greeks, Array]]:
    problem, shapes = Problem.pose(model, products, market, method)
    smoothing = problem.smoothing()
    bumps = level_bumps(problem, smoothing)

    def lanes(shift: Array) -> list[Array]:
        new_model, new_market, elapsed = _move(model, market, shift)
        return Problem.pose(new_model, products, new_market, method)[0].replicates(
            elapsed, smoothing
        )

    def deltas(side: Array) -> list[Array]:
        def at(shift: Array) -> list[Array]:
            batches = [
                batch._replace(spot=batch.spot * (1 + side * bump) + shift)
                for batch, bump in zip(problem.batches, bumps, strict=True)
            ]
            return problem._replace(batches=batches).replicates(jnp.zeros(()), smoothing)

        return jax.jacfwd(at)(jnp.zeros(()))

    values, slopes = jacobian_at_zero(lanes, size)
    bumped = jax.vmap(deltas)(jnp.array(STENCIL))
    results = []
    for j, shape in enumerate(shapes):
        step = jnp.reshape(bumps[j] * problem.batches[j].spot, (1, -1, 1))
        gamma, correction = difference(bumped[j] / step)
        each = (x.reshape(*x.shape[:-2], *shape, -1) for x in (values[j], slopes[j], gamma))
        means, errors = zip(*map(summarise, each), strict=True)
        # The bias that is left is an order below the correction, but can show under Sobol points.
        gamma_error = jnp.hypot(errors[2], correction.mean(-1).reshape(shape) / 10)
        result = dataclasses.replace(
            _assemble(model, *means), error=_assemble(model, errors[0], errors[1], gamma_error)
        )
        results.append((result, errors[0]))
    return results
