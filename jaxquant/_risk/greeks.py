"""Sensitivities of a price."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import FAST_COMPILE, entry_point
from .._core.derivatives import jacobian_at_zero, nan_unless, refuse_derivative, select, shifted
from .._core.parameters import is_traced, parameters, replace
from .._market.market import Market, shift_market
from .._methods.base import AbstractMethod, Estimate
from .._methods.montecarlo.bumps import STENCIL, difference, level_bumps
from .._methods.montecarlo.exercise.contract import Contract, each_contract
from .._methods.montecarlo.exercise.policy import fit_policy
from .._methods.montecarlo.exercise.value import follow, gamma_lanes
from .._methods.montecarlo.method import MonteCarlo
from .._methods.montecarlo.problem import Problem
from .._methods.montecarlo.replicates import summarise
from .._models.base import AbstractModel
from .._pricing.checks import check_shapes
from .._pricing.dispatch import resolve
from .._pricing.price import deterministic_estimate, explain_failure, guard, split_by_exercise

_FIRST_ORDER = ("delta", "vega", "theta", "rho", "dividend_rho")
_ALL = *_FIRST_ORDER, "gamma", "model"


class Greeks(eqx.Module):
    """A price and its derivatives, each per unit of its input and with the price's shape.

    Those that `only` left out are None.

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
    model: AbstractModel,
    product: Any,
    market: Market,
    method: AbstractMethod | None = None,
    *,
    only: str | Iterable[str] | None = None,
) -> Any:
    """The `Greeks` of a product, or the same container of them for a list or dict of products.

    `only` names the fields that are wanted, such as `["delta", "vega"]`. Fewer compile and run faster.
    """
    names = greek_names(only)
    products, methods, structure = resolve(model, product, market, method)
    options = () if isinstance(method, MonteCarlo) else FAST_COMPILE
    results = _greeks(names, model, products, market, methods, options=options) if products else []
    if not is_traced(results) and any(jnp.isnan(each.price).any() for each in results):
        explain_failure(model, product, market, method)
    # A vega is NaN by design for a model that defines none.
    witness = next((name for name in names if name != "vega"), "price")
    found = jax.tree.leaves([getattr(each, witness) for each in results])
    if not is_traced(results) and any(np.isnan(x).any() for x in found):
        raise ValueError(
            f"The derivatives of this price under {type(model).__name__} cannot be trusted here. A "
            "transform's integral may not converge, or simulated paths may reach a price of zero, or "
            "a parameter may be at a value where jumps begin."
        )
    return structure.unflatten(results)


def greek_names(only: str | Iterable[str] | None) -> tuple[str, ...]:
    wanted = set(_ALL if only is None else [only] if isinstance(only, str) else only) - {"price"}
    if unknown := wanted - set(_ALL):
        raise ValueError(f"The Greeks are {', '.join(_ALL)}. There is no {unknown.pop()!r}.")
    return tuple(name for name in _ALL if name in wanted)


def _moving(model: AbstractModel) -> list[bool]:
    """Which leaves are parameters, and not fixed tables or knots."""
    tables = {
        n: False for n, _, domain in parameters(model) if domain.vector and not domain.calibrated
    }
    return jax.tree.leaves(replace(jax.tree.map(lambda _: True, model), tables))


def raise_volatility(model: Any, shift: Array) -> Any:
    """`shift_volatility` to first order, or the model itself if it has none.

    An infinite slope, such as that of a square root at zero, must not spoil the other Greeks.
    """
    zero = jnp.zeros(())
    same, slopes = (
        model.shift_volatility(zero),
        jax.jvp(model.shift_volatility, (zero,), (zero + 1,))[1],
    )
    if same is None:
        return model

    def move(x: Array, new: Array, slope: Array) -> Array:
        # Each leaf that is touched costs the pricers another direction.
        return x if new is x else x + jnp.nan_to_num(slope, posinf=0) * shift

    return jax.tree.map(move, model, same, slopes)


def _size(names: tuple[str, ...], model: AbstractModel) -> int:
    leaves = select(model, _moving(model)) if "model" in names else []
    return sum(name in _FIRST_ORDER for name in names) + sum(leaf.size for leaf in leaves)


def _move(
    names: tuple[str, ...], model: AbstractModel, market: Market, shift: Array
) -> tuple[Any, Market, Array]:
    """The model, market and elapsed time after moves in `_FIRST_ORDER`, then in each parameter."""
    moves = {name: shift[i] for i, name in enumerate(names) if name in _FIRST_ORDER}
    if "model" in names:
        model = shifted(model, _moving(model), shift[len(moves) :])
    if "vega" in moves:
        model = raise_volatility(model, moves["vega"])
    market = shift_market(market, *(moves.get(x, 0.0) for x in ("delta", "rho", "dividend_rho")))
    return model, market, moves.get("theta", jnp.zeros(()))


def _assemble(
    names: tuple[str, ...], model: AbstractModel, price: Array, slopes: Array, gamma: Any = None
) -> Greeks:
    first = {name: slopes[i] for i, name in enumerate(names) if name in _FIRST_ORDER}
    found: dict[str, Any] = dict.fromkeys(_ALL) | first | {"gamma": gamma}
    if "vega" in names and model.shift_volatility(jnp.zeros(())) is None:
        found["vega"] = jnp.full_like(price, jnp.nan)
    if "model" in names:
        leaves, structure = jax.tree.flatten(model)
        start, by_parameter = len(first), []
        for leaf, moves in zip(leaves, _moving(model), strict=True):
            size = leaf.size if moves else 0
            block = jnp.moveaxis(slopes[start : start + size], 0, -1)
            by_parameter.append(block.reshape(price.shape + leaf.shape) if moves else None)
            start += size
        found["model"] = structure.unflatten(by_parameter)
    return Greeks(price=price, **found)


def _from_lanes(names: tuple[str, ...], model: Any, *lanes: Array) -> Greeks:
    means, errors = zip(*map(summarise, lanes), strict=True)
    error = _assemble(names, model, *errors)
    return dataclasses.replace(_assemble(names, model, *means), error=error)


@entry_point(0)
def _greeks(
    names: tuple[str, ...], model: Any, products: list[Any], market: Market, methods: list[Any]
) -> list[Greeks]:
    check_shapes(model, products, market)
    if isinstance(methods[0], MonteCarlo):
        message = "Monte Carlo Greeks cannot be differentiated again. Use jax.hessian on `price`."
        model, products, market = refuse_derivative((model, products, market), message)
        simulated = split_by_exercise(
            products,
            lambda others: _simulated(names, model, others, market, methods[0]),
            lambda early: _exercised(names, model, early, market, methods[0]),
        )
        found = [(each, each.error.price) for each in simulated]
    else:
        pairs = zip(products, methods, strict=True)
        found = [_deterministic(names, model, p, market, m) for p, m in pairs]
    results = []
    for product, method, (result, error) in zip(products, methods, found, strict=True):
        ok = guard(model, product, market, method, Estimate(result.price, error))
        results.append(jax.tree.map(_masking(ok), result))
    return results


def _masking(ok: Array) -> Callable[[Array], Array]:
    return lambda x: nan_unless(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x)


def _deterministic(
    names: tuple[str, ...], model: AbstractModel, product: Any, market: Market, method: Any
) -> tuple[Greeks, Array]:
    def moved(shift: Array) -> Estimate:
        new_model, new_market, elapsed = _move(names, model, market, shift)
        return deterministic_estimate(new_model, product, new_market, method, elapsed)

    def at_spot(shift: Array) -> Array:
        return deterministic_estimate(
            model, product, shift_market(market, shift), method, 0.0
        ).value

    estimate, slopes = jacobian_at_zero(moved, _size(names, model))
    gamma = jax.jacfwd(jax.jacfwd(at_spot))(jnp.zeros(())) if "gamma" in names else None
    return _assemble(names, model, estimate.value, slopes.value, gamma), estimate.error


def _exercised(
    names: tuple[str, ...], model: Any, product: Any, market: Market, method: MonteCarlo
) -> Greeks:
    def one(product: Any, market: Market) -> Greeks:
        fitted = Contract.pose(model, product, market, method)
        policy = fit_policy(fitted)

        def lanes(shift: Array) -> Array:
            new_model, new_market, elapsed = _move(names, model, market, shift)
            moved = Contract.pose(new_model, product, new_market, method, elapsed)
            return follow(moved, policy, fitted, True)

        gamma = [gamma_lanes(fitted, policy)] if "gamma" in names else []
        return _from_lanes(names, model, *jacobian_at_zero(lanes, _size(names, model)), *gamma)

    return each_contract(one, product, market)


def _simulated(
    names: tuple[str, ...], model: Any, products: list[Any], market: Market, method: MonteCarlo
) -> list[Greeks]:
    problem, shapes = Problem.pose(model, products, market, method)
    smoothing = problem.smoothing()
    bumps = level_bumps(problem, smoothing)

    def lanes(shift: Array) -> list[Array]:
        new_model, new_market, elapsed = _move(names, model, market, shift)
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

    values, slopes = jacobian_at_zero(lanes, _size(names, model))
    bumped = jax.vmap(deltas)(jnp.array(STENCIL)) if "gamma" in names else None
    results = []
    for j, shape in enumerate(shapes):
        each, correction = [values[j], slopes[j]], None
        if bumped is not None:
            step = jnp.reshape(bumps[j] * problem.batches[j].spot, (1, -1, 1))
            gamma, correction = difference(bumped[j] / step)
            each.append(gamma)
        each = (x.reshape(*x.shape[:-2], *shape, x.shape[-1]) for x in each)
        found: Any = _from_lanes(names, model, *each)
        if correction is not None:
            # The bias that is left is an order below the correction, but can show under Sobol points.
            error = jnp.hypot(found.error.gamma, correction.mean(-1).reshape(shape) / 10)
            found = eqx.tree_at(lambda g: g.error.gamma, found, error)
        results.append(found)
    return results
