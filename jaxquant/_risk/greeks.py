"""Sensitivities of a price."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import FAST_COMPILE, SHORT_LOOPS, entry_point
from .._core.conversion import is_traced
from .._core.derivatives import nan_unless
from .._market.market import Market, Markets, has_cash
from .._methods.base import AbstractMethod
from .._methods.results import Derivatives, Estimate, Sensitivities, Shifts
from .._models.base import AbstractModel
from .._pricing.checks import as_market, book_of
from .._pricing.dispatch import Call, Plan, dispatch
from .._pricing.evaluate import Scrutiny, by_method, explain_failure, is_settled, judge
from .._pricing.fallback import with_fallback
from .._pricing.gaps import check_derivatives
from .._products.base import AbstractProduct
from .greeks_result import Greeks
from .moves import FIRST_ORDER, Moves

_ALL = *FIRST_ORDER, "gamma", "dividends", "model"


def greeks(
    model: AbstractModel,
    product: Any,
    market: Market | Sequence[Market],
    method: AbstractMethod | None = None,
    *,
    only: str | Iterable[str] | None = None,
    nodes: bool = False,
    fallback: AbstractMethod | None = None,
) -> Any:
    """A product's price and its sensitivities, for each contract of a batch.

    They come from automatic differentiation of the pricing method. Under `MonteCarlo` they allow
    for jumps in the payoff and in the paths, and come with standard errors.

    Args:
        model: A model with its parameters, such as `BlackScholes(0.2)`, or a `MultiAsset`.
        product: A product, whose fields may be arrays, or a list or dict of products.
        market: The spot, rates and dividends. A `MultiAsset` takes a list with a market for each
            asset, all with the same rate.
        method: The numerical method. By default it is the best one that needs no simulation.
        only: The name or names of the fields that are wanted, from `"delta"`, `"gamma"`, `"vega"`,
            `"theta"`, `"rho"`, `"dividend_rho"`, `"dividends"`, `"correlation"` and `"model"`. By
            default all are computed, and the price always is. Fewer compile and run faster.
        nodes: Add the fields `market` and `model`, with the derivative in each node of the market's
            curves and of every table in the model, such as that from `dupire`.
        fallback: A method, such as `MonteCarlo(key, paths)`, for the products that the first one
            cannot price.

    Returns:
        The product's `Greeks`. A list or dict of products gives the same container of them.

    Raises:
        ValueError: Where `price` would, and if the derivatives cannot be trusted. Under a JAX
            transformation, a value that cannot be trusted is NaN instead.

    Example:
        >>> model, market = jq.BlackScholes(0.2), jq.Market(100.0, rate=0.05)
        >>> found = jq.greeks(model, jq.European(100.0, 1.0), market)
        >>> print(f"{found.delta:.4f} {found.gamma:.4f} {found.vega:.2f} {found.theta:.2f}")
        0.6368 0.0188 37.52 -6.41
    """
    if nodes not in (True, False):
        raise ValueError(f"nodes must be True or False, got {nodes!r}")
    call = Call(model, product, as_market(model, market), method)
    exists = {
        "dividends": isinstance(call.market, Market) and has_cash(call.market),
        "correlation": isinstance(call.market, Markets),
    }
    names = tuple(name for name in greek_names(only) if exists.get(name, True))
    if nodes:
        names = *(name for name in names if name != "model"), "model", "market"
    run = functools.partial(_checked_greeks, names)
    return with_fallback(run, call, fallback)


def _checked_greeks(names: tuple[str, ...], call: Call, raises: bool) -> list[Greeks]:
    plan = dispatch(call).plan
    if "model" in names and not is_traced(call):
        check_derivatives(call, plan, lambda x: not is_traced(jax.lax.stop_gradient(x)))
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
    # Derivatives that cannot be trusted are all NaN, so one shows it. That one cannot be vega, which
    # is NaN by design for a model that defines none.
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


@entry_point(0, 1, 2)
def _greeks(
    names: tuple[str, ...], plan: Plan, quick: bool, call: Call
) -> tuple[list[Greeks], Array]:
    """The Greeks, and if they come from the `quick` forms, whether they may all be kept."""
    model, product, market, method = call
    moves = Moves(names)
    shifts = Shifts(moves.count(model, market), moves.apply, "gamma" in names)

    def assemble(price: Array, derivatives: Derivatives) -> Greeks:
        found = moves.read(model, market, derivatives.slopes) | {"gamma": derivatives.gamma}
        fields: dict[str, Any] = dict.fromkeys(_ALL) | found
        return Greeks(price=price, **fields)

    settled: list[Array] = []

    def run(method: AbstractMethod, products: list[AbstractProduct]) -> list[Greeks]:
        form = method._quick() if quick else method
        found = form.sensitivities(model, products, market, shifts)
        judged = judge(model, products, market, method, [x.price for x in found], Scrutiny())
        if quick:
            for each, product, (_, ok) in zip(found, products, judged, strict=True):
                settled.append((ok & is_settled(method, each.price, product, market)).all())
                settled.extend(jnp.isfinite(x).all() for x in jax.tree.leaves(each.derivatives))
        return [finish(each, *pair) for each, pair in zip(found, judged, strict=True)]

    def finish(found: Sensitivities, price: Estimate, ok: Array) -> Greeks:
        def masked(x: Array) -> Array:
            return nan_unless(ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim)), x)

        error = None if found.errors is None else assemble(price.error, found.errors)
        result = assemble(price.value, found.derivatives)
        return jax.tree.map(masked, dataclasses.replace(result, error=error))

    return by_method(run, plan, method, book_of(product)[0]), jnp.array(settled, bool).all()
