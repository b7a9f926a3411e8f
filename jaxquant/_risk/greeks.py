"""Sensitivities of a price."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import FAST_COMPILE, entry_point
from .._core.derivatives import nan_unless, select, shifted
from .._core.parameters import is_traced, parameters, replace
from .._market.market import Market, shift_market
from .._methods.base import AbstractMethod
from .._methods.results import Derivatives, Estimate, Sensitivities, Shifts
from .._models.base import AbstractModel
from .._models.vega import raise_volatility
from .._pricing.checks import book_of
from .._pricing.dispatch import Call, Plan, dispatch
from .._pricing.evaluate import Scrutiny, by_method, explain_failure, judge
from .._pricing.fallback import with_fallback
from .._products.base import AbstractProduct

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
    fallback: AbstractMethod | None = None,
) -> Any:
    """The `Greeks` of a product, or the same container of them for a list or dict of products.

    `only` names the fields that are wanted, such as `["delta", "vega"]`. Fewer compile and run faster.
    `method` and `fallback` are as for `price`.
    """
    run = functools.partial(_checked_greeks, greek_names(only))
    return with_fallback(run, Call(model, product, market, method), fallback)


def _checked_greeks(names: tuple[str, ...], call: Call, raises: bool) -> list[Greeks]:
    plan = dispatch(call).plan
    results = _greeks(names, plan, call, options=() if plan.is_random else FAST_COMPILE)
    if is_traced(results):
        return results
    priced = [each for each in results if not np.isnan(each.price).any()]
    if raises and len(priced) < len(results):
        explain_failure(call, Scrutiny())
    # A vega is NaN by design for a model that defines none.
    witness = next((name for name in names if name != "vega"), "price")
    if any(np.isnan(x).any() for x in jax.tree.leaves([getattr(g, witness) for g in priced])):
        raise ValueError(
            f"The derivatives of this price under {type(call.model).__name__} cannot be trusted here. A "
            "transform's integral may not converge, or simulated paths may reach a price of zero, or "
            "a parameter may be at a value where jumps begin."
        )
    return results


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
    names: tuple[str, ...], model: AbstractModel, price: Array, derivatives: Derivatives
) -> Greeks:
    slopes, gamma = derivatives
    first = {name: slopes[..., i] for i, name in enumerate(names) if name in _FIRST_ORDER}
    found: dict[str, Any] = dict.fromkeys(_ALL) | first | {"gamma": gamma}
    if "vega" in names and model.shift_volatility(jnp.zeros(())) is None:
        found["vega"] = jnp.full_like(price, jnp.nan)
    if "model" in names:
        leaves, structure = jax.tree.flatten(model)
        start, by_parameter = len(first), []
        for leaf, moves in zip(leaves, _moving(model), strict=True):
            size = leaf.size if moves else 0
            block = slopes[..., start : start + size]
            by_parameter.append(block.reshape(price.shape + leaf.shape) if moves else None)
            start += size
        found["model"] = structure.unflatten(by_parameter)
    return Greeks(price=price, **found)


@entry_point(0, 1)
def _greeks(names: tuple[str, ...], plan: Plan, call: Call) -> list[Greeks]:
    model, product, market, method = call
    shifts = Shifts(_size(names, model), functools.partial(_move, names), "gamma" in names)

    def run(method: AbstractMethod, products: list[AbstractProduct]) -> list[Greeks]:
        found = method.sensitivities(model, products, market, shifts)
        judged = judge(model, products, market, method, [x.price for x in found], Scrutiny())
        return [finish(each, *pair) for each, pair in zip(found, judged, strict=True)]

    def finish(found: Sensitivities, price: Estimate, ok: Array) -> Greeks:
        def masked(x: Array) -> Array:
            return nan_unless(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x)

        error = None if found.errors is None else _assemble(names, model, price.error, found.errors)
        result = _assemble(names, model, price.value, found.derivatives)
        return jax.tree.map(masked, dataclasses.replace(result, error=error))

    return by_method(run, plan, method, book_of(product)[0])
