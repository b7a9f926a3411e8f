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

from .._core.compiling import FAST_COMPILE, SHORT_LOOPS, entry_point
from .._core.derivatives import nan_unless, select, shifted
from .._core.parameters import is_traced, parameters, replace
from .._market.market import Market, shift_market
from .._methods.base import AbstractMethod
from .._methods.results import Derivatives, Estimate, Sensitivities, Shifts
from .._models.base import AbstractModel
from .._models.vega import raise_volatility
from .._pricing.checks import book_of
from .._pricing.dispatch import Call, Plan, dispatch
from .._pricing.evaluate import Scrutiny, by_method, explain_failure, is_settled, judge
from .._pricing.fallback import with_fallback
from .._pricing.gaps import check_methods
from .._products.base import AbstractProduct

_FIRST_ORDER = ("delta", "vega", "theta", "rho", "dividend_rho")
_ALL = *_FIRST_ORDER, "gamma", "dividends", "model"


class Greeks(eqx.Module):
    """A price and its derivatives, each per unit of its input and with the price's shape.

    Those that `only` left out are None.

    Attributes:
        vega: In today's volatility, as the model's docstring defines it.
        theta: Per year of calendar time: every future date draws nearer, ex-dates too, and the spot,
            the curves and the model's parameters stay as they are.
        rho, dividend_rho: For a parallel shift of the curve.
        model: A model whose fields hold the derivative in each parameter, and None for knots and
            for tables that are not calibrated.
        error: Under Monte Carlo, the standard error of each of the above. Otherwise None.
        market: With `nodes=True`, a market that holds the derivative in each zero rate of each
            curve, and in each cash dividend. Its spot, its knots and its ex-dates are None.
        dividends: The derivative in the amount of each cash dividend, along a further last axis. It
            is None if the market has none.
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
    market: Any = None
    dividends: Any = None


def greeks(
    model: AbstractModel,
    product: Any,
    market: Market,
    method: AbstractMethod | None = None,
    *,
    only: str | Iterable[str] | None = None,
    nodes: bool = False,
    fallback: AbstractMethod | None = None,
) -> Any:
    """The `Greeks` of a product, or the same container of them for a list or dict of products.

    `only` names the fields that are wanted, such as `["delta", "vega"]`. Fewer compile and run faster.
    `nodes=True` adds the derivative in each node of the market's curves, and of every table in the
    model, such as that from `dupire`. `method` and `fallback` are as for `price`.
    """
    if nodes not in (True, False):
        raise ValueError(f"nodes must be True or False, got {nodes!r}")
    has_cash = getattr(market, "cash_dividends", None) is not None
    names = tuple(name for name in greek_names(only) if has_cash or name != "dividends")
    names = (*(name for name in names if name != "model"), "model", "market") if nodes else names
    run = functools.partial(_checked_greeks, names)
    return with_fallback(run, Call(model, product, market, method), fallback)


def _checked_greeks(names: tuple[str, ...], call: Call, raises: bool) -> list[Greeks]:
    plan = dispatch(call).plan
    if "model" in names and not is_traced(call):
        check_methods(call, plan, lambda x: not is_traced(jax.lax.stop_gradient(x)))
    if plan.is_quick_in(1) and not is_traced(call):
        # A failure here is not final.
        with jax.debug_nans(False):
            results, settled = _greeks(names, plan, True, call, options=SHORT_LOOPS)
        if not is_traced(settled) and np.asarray(settled):
            return results
    results, _ = _greeks(names, plan, False, call, options=() if plan.is_random else FAST_COMPILE)
    if is_traced(results):
        return results
    priced = [each for each in results if not np.isnan(each.price).any()]
    if raises and len(priced) < len(results):
        explain_failure(call, Scrutiny())
    # A vega is NaN by design for a model that defines none.
    witness = next((name for name in names if name != "vega"), "price")
    if any(np.isnan(x).any() for x in jax.tree.leaves([getattr(g, witness) for g in priced])):
        raise ValueError(
            f"The derivatives of this price under {type(call.model).__name__} cannot be trusted "
            "here. A transform's integral may not converge, or a formula of the model or the product "
            "may have an infinite slope."
        )
    return results


def greek_names(only: str | Iterable[str] | None) -> tuple[str, ...]:
    wanted = set(_ALL if only is None else [only] if isinstance(only, str) else only) - {"price"}
    if unknown := wanted - set(_ALL):
        raise ValueError(f"The Greeks are {', '.join(_ALL)}. There is no {unknown.pop()!r}.")
    return tuple(name for name in _ALL if name in wanted)


def _moving(names: tuple[str, ...], model: AbstractModel, market: Market) -> list[bool]:
    """Which leaves of the model and then of the market have derivatives of their own."""

    def flags(
        module: Any, wanted: bool, fixed: list[str], moving: Iterable[str] = ()
    ) -> list[bool]:
        others = dict.fromkeys(fixed, False) | dict.fromkeys(moving, True)
        return jax.tree.leaves(replace(jax.tree.map(lambda _: wanted, module), others))

    def knots(module: Any) -> list[str]:
        tables = [
            n for n, _, domain in parameters(module) if domain.vector and not domain.calibrated
        ]
        return [n for n in tables if "market" not in names or n.rpartition(".")[2] == "times"]

    in_model = flags(model, "model" in names, knots(model))
    amounts = ["cash_dividends.amounts"] * ("dividends" in names)
    return in_model + flags(market, "market" in names, ["spot", *knots(market)], amounts)


def _size(names: tuple[str, ...], model: AbstractModel, market: Market) -> int:
    leaves = select((model, market), _moving(names, model, market))
    return sum(name in _FIRST_ORDER for name in names) + sum(leaf.size for leaf in leaves)


def _move(
    names: tuple[str, ...], model: AbstractModel, market: Market, shift: Array
) -> tuple[Any, Market, Array]:
    """The model, market and elapsed time after moves in `_FIRST_ORDER`, then in each parameter."""
    moves = {name: shift[i] for i, name in enumerate(names) if name in _FIRST_ORDER}
    model, market = shifted((model, market), _moving(names, model, market), shift[len(moves) :])
    if "vega" in moves:
        model = raise_volatility(model, moves["vega"])
    market = shift_market(market, *(moves.get(x, 0.0) for x in ("delta", "rho", "dividend_rho")))
    return model, market, moves.get("theta", jnp.zeros(()))


def _assemble(
    names: tuple[str, ...],
    model: AbstractModel,
    market: Market,
    price: Array,
    derivatives: Derivatives,
) -> Greeks:
    slopes, gamma = derivatives
    first = {name: slopes[..., i] for i, name in enumerate(names) if name in _FIRST_ORDER}
    found: dict[str, Any] = dict.fromkeys(_ALL) | first | {"gamma": gamma}
    if "vega" in names and model.shift_volatility(jnp.zeros(())) is None:
        found["vega"] = jnp.full_like(price, jnp.nan)
    leaves, structure = jax.tree.flatten((model, market))
    start, by_leaf = len(first), []
    for leaf, moves in zip(leaves, _moving(names, model, market), strict=True):
        size = leaf.size if moves else 0
        block = slopes[..., start : start + size]
        by_leaf.append(block.reshape(price.shape + leaf.shape) if moves else None)
        start += size
    parts = dict(zip(("model", "market"), structure.unflatten(by_leaf), strict=True))
    found |= {name: part for name, part in parts.items() if name in names}
    if "dividends" in names:
        found["dividends"] = parts["market"].cash_dividends.amounts
    return Greeks(price=price, **found)


@entry_point(0, 1, 2)
def _greeks(
    names: tuple[str, ...], plan: Plan, quick: bool, call: Call
) -> tuple[list[Greeks], Array]:
    """The Greeks, and if they come from the `quick` forms, whether they may all be kept."""
    model, product, market, method = call
    shifts = Shifts(_size(names, model, market), functools.partial(_move, names), "gamma" in names)

    settled: list[Array] = []

    def run(method: AbstractMethod, products: list[AbstractProduct]) -> list[Greeks]:
        form = method._quick() if quick else method
        found = form.sensitivities(model, products, market, shifts)
        judged = judge(model, products, market, method, [x.price for x in found], Scrutiny())
        for each, product, (_, ok) in zip(found, products, judged, strict=True) if quick else ():
            kept = ok & is_settled(method, each.price, product, market), *each.derivatives
            settled.extend(
                [kept[0].all(), *(jnp.isfinite(x).all() for x in jax.tree.leaves(kept[1:]))]
            )
        return [finish(each, *pair) for each, pair in zip(found, judged, strict=True)]

    def finish(found: Sensitivities, price: Estimate, ok: Array) -> Greeks:
        def masked(x: Array) -> Array:
            return nan_unless(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x)

        error = (
            None
            if found.errors is None
            else _assemble(names, model, market, price.error, found.errors)
        )
        result = _assemble(names, model, market, price.value, found.derivatives)
        return jax.tree.map(masked, dataclasses.replace(result, error=error))

    return by_method(run, plan, method, book_of(product)[0]), jnp.array(settled, bool).all()
