"""Running the methods that dispatch has chosen, and holding back what may not be shown."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import FAST_COMPILE, ONE_CORE, SHORT_LOOPS, entry_point, standard_promotion
from .._core.conversion import is_traced
from .._core.derivatives import nan_unless
from .._core.descriptions import known
from .._core.parameters import check
from .._market.market import Market, has_drops
from .._methods.base import AbstractMethod
from .._methods.results import Estimate
from .._methods.time_value import is_vanilla, without_noise
from .._models.base import AbstractModel
from .._products.base import AbstractProduct, terms_of
from .assumptions import all_hold, assumptions, check_assumptions
from .checks import book_of
from .dispatch import Call, Plan, dispatch
from .gaps import check_derivatives, is_eagerly_differentiated

# A call with a larger array than this is taken to price a whole surface.
_SURFACE = 32


class Scrutiny(NamedTuple):
    """How results are judged.

    Attributes:
        any_error: Show a value however large its error.
        keeps_noise: Leave a time value that is below its error as it is, which a fit needs in order
            to have a smooth loss.
    """

    any_error: bool = False
    keeps_noise: bool = False


def evaluate(call: Call, scrutiny: Scrutiny, *, raises: bool = True) -> tuple[list[Estimate], Plan]:
    """Each product's estimate. What may not be shown is NaN, or an error in an eager call."""
    leaves, tree, plan = dispatch(call)
    is_eager = not is_traced(leaves)
    if not is_eager:
        check_derivatives(call, plan)
    if plan.has_quick if is_eager else _has_quick_derivatives(call, plan):
        # A surface is likely to be priced many times, so its speed matters more than its compiling.
        is_surface = any(getattr(leaf, "size", 1) > _SURFACE for leaf in leaves)
        options = ONE_CORE if is_surface else SHORT_LOOPS
        estimates, ok = _evaluate(tree, plan, scrutiny, True, *leaves, options=options)
        if not is_traced(ok) and np.asarray(ok):
            return estimates, plan
    options = () if plan.is_random else FAST_COMPILE
    estimates, ok = _evaluate(tree, plan, scrutiny, False, *leaves, options=options)
    if raises and is_eager and not is_traced(ok) and not np.asarray(ok):
        explain_failure(call, scrutiny)
    return estimates, plan


def _has_quick_derivatives(call: Call, plan: Plan) -> bool:
    """Whether the result of a quick form would be known now, with that of each derivative."""
    inputs = sum(leaf.size for leaf in jax.tree.leaves(call.model) if is_traced(leaf))
    return plan.is_quick_in(inputs) and is_eagerly_differentiated(call)


def is_settled(
    method: AbstractMethod, result: Estimate, product: AbstractProduct, market: Market
) -> Array:
    """Whether each element from a method's quick form is good enough to keep."""
    return result.error <= method._quick_limit * product._scale(market.spot)


def evaluate_inline(call: Call, scrutiny: Scrutiny) -> list[Estimate]:
    """For compiled code that differentiates the prices. A `jit` of their own is traced twice more."""
    leaves, tree, plan = dispatch(call)
    return inspect.unwrap(_evaluate)(tree, plan, scrutiny, False, *leaves)[0]


@entry_point(0, 1, 2, 3)
def _evaluate(
    tree: Any, plan: Plan, scrutiny: Scrutiny, quick: bool, *leaves: Array
) -> tuple[list[Estimate], Array]:
    """The estimates, and whether they may all be shown."""
    model, product, market, method = tree.unflatten(leaves)

    def run(
        method: AbstractMethod, products: list[AbstractProduct]
    ) -> list[tuple[Estimate, Array]]:
        results = (method._quick() if quick else method).estimates(model, products, market)
        judged = judge(model, products, market, method, results, scrutiny)
        return [finish(method, each, *pair) for each, pair in zip(products, judged, strict=True)]

    def finish(
        method: AbstractMethod, product: AbstractProduct, result: Estimate, ok: Array
    ) -> tuple[Estimate, Array]:
        if not quick:
            value = nan_unless(ok, result.value) + _tie_to((model, product, market), ~ok)
            return Estimate(value, nan_unless(ok, result.error)), ok.all()
        # A failure here is not final, so it leaves no NaN for `jax.debug_nans` to find.
        ok &= method._quick() is method or is_settled(method, result, product, market)
        return Estimate(*(jnp.where(ok, x, 0.0) for x in result)), ok.all()

    found = by_method(run, plan, method, book_of(product)[0])
    return [result for result, _ in found], jnp.array([ok for _, ok in found], bool).all()


def _tie_to(inputs: Any, is_refused: Array) -> Array:
    """Zeros, through which any use of a refused price makes the gradient NaN in every input.

    Reverse mode would otherwise leave that price out for an input that only a branch not taken
    reads. Backwards, a cotangent other than zero overflows, and is then subtracted from itself.
    """
    dtype = jnp.result_type(float)
    total = sum(jnp.sum(x) for x in jax.tree.leaves(inputs) if jax.typeof(x).dtype == dtype)
    huge = jnp.where(is_refused, jnp.finfo(dtype).max, 0.0)
    return jnp.where(is_refused, (total - total) * huge * huge, 0.0)


def by_method(
    run: Callable[[AbstractMethod, list[AbstractProduct]], list[Any]],
    plan: Plan,
    method: AbstractMethod | None,
    products: list[AbstractProduct],
) -> list[Any]:
    """For each product, its part of `run(method, products)` on all those that share its method."""
    found = {choice: iter(run(*each)) for choice, each in _groups(plan, method, products).items()}
    return [next(found[choice]) for choice in plan.choices]


def _groups(
    plan: Plan, method: AbstractMethod | None, products: list[AbstractProduct]
) -> dict[int | str, tuple[AbstractMethod, list[AbstractProduct]]]:
    """For each of the plan's choices, its method and its products."""
    groups = {}
    for choice, chosen, product in zip(plan.choices, plan.methods(method), products, strict=True):
        groups.setdefault(choice, (chosen, []))[1].append(product)
    return groups


def judge(
    model: AbstractModel,
    products: list[AbstractProduct],
    market: Market,
    method: AbstractMethod,
    results: list[Estimate],
    scrutiny: Scrutiny,
) -> list[tuple[Estimate, Array]]:
    """Each result as it is to be shown, and whether each of its elements may be."""
    is_sound, judged = all_hold(assumptions(model, products, market, method)), []
    for product, result in zip(products, results, strict=True):
        ok = is_sound & method._trusts(result, model, product, market, any_error=scrutiny.any_error)
        terms = terms_of(product)
        has_noise = is_vanilla(terms) and not method._resolves_tiny_prices(model, product)
        # A drop may be less than its dividend, so the forward gives no bound then.
        if has_noise and not scrutiny.keeps_noise and not has_drops(market):
            result = without_noise(result, known(terms), market)
        judged.append((result, ok))
    return judged


@standard_promotion()
def explain_failure(call: Call, scrutiny: Scrutiny) -> None:
    """Raise the error that a NaN from concrete inputs stands for."""
    (model, product, market, method), (leaves, tree, plan) = call, dispatch(call)
    products, methods = book_of(product)[0], plan.methods(method)
    for module in (model, *products, market):
        check(module)
    for chosen, group in _groups(plan, method, products).values():
        check_assumptions(model, group, market, chosen)
    options = () if plan.is_random else FAST_COMPILE
    unjudged = Scrutiny(any_error=True, keeps_noise=True)
    results, _ = _evaluate(tree, plan, unjudged, False, *leaves, options=options)
    for product, method, result in zip(products, methods, results, strict=True):
        ok = np.asarray(
            method._trusts(result, model, product, market, any_error=scrutiny.any_error)
        )
        if ok.all():
            continue
        index = tuple(int(i) for i in np.argwhere(~ok)[0])
        value, error = (float(np.asarray(x)[index]) for x in result)
        cause = "the result is not finite. A moment that it needs may be infinite by then"
        if np.isfinite(value):
            cause = method._shortfall(value, error, product)
        hints = (hint.rstrip(".") for hint in (model._failure_hint, method._failure_hint) if hint)
        maturity = np.broadcast_to(product.maturity, ok.shape)[index]
        where = f" at index {list(index)}" if index else ""
        raise ValueError(
            f"{type(method).__name__} cannot price {type(product).__name__}{where} under "
            f"{type(model).__name__} at maturity {maturity:g}: "
            f"{'. '.join([cause, *hints])}."
        )
