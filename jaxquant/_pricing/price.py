"""`price` and `estimate`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .._core.compiling import FAST_COMPILE, ONE_CORE, entry_point
from .._core.derivatives import nan_unless
from .._core.parameters import check, is_valid
from .._core.precision import is_float64, warn_if_float32
from .._market.market import Market
from .._methods.base import AbstractMethod, Estimate
from .._methods.montecarlo.estimator import simulated_estimates
from .._methods.montecarlo.exercise.value import exercised_estimate
from .._methods.montecarlo.method import MonteCarlo
from .._methods.montecarlo.multilevel import MultilevelMonteCarlo, multilevel_estimate
from .._models.base import AbstractModel
from .._products.base import AbstractProduct
from .._products.early_exercise import American, Bermudan
from .checks import check_shapes
from .dispatch import resolve

# An eager call keeps the result of a method's quick form if its error is this small a part of spot.
_QUICK_LIMIT = 5e-9
_SURFACE = 32


def price(
    model: AbstractModel, product: Any, market: Market, method: AbstractMethod | None = None
) -> Any:
    """The present value of a product, with the broadcast shape of its fields and the spot.

    A list or dict of products gives the same container, priced on the same paths, except that
    each contract with early exercise has its own. With no `method`, the best deterministic one is
    used.

    A price that is invalid, or whose numerical error is above 1e-6 of the spot, raises `ValueError`.
    Under `jax.jit`, `vmap` or `grad` that element is NaN instead. An approximation that you
    ask for by name, such as `ClosedForm` for discrete barriers, is not held to that limit,
    and the backward methods have wider limits of their own.
    """
    estimates, structure = _run(model, product, market, method, strict=True)
    return structure.unflatten([each.value for each in estimates])


def estimate(
    model: AbstractModel, product: Any, market: Market, method: AbstractMethod | None = None
) -> Any:
    """As `price`, with `.value` and `.error` for each product, however large the error.

    The error is a standard error under Monte Carlo, and otherwise an estimate of the numerical one.
    Under `MultilevelMonteCarlo` it includes the bias of the time steps.
    """
    estimates, structure = _run(model, product, market, method, strict=False)
    return structure.unflatten(estimates)


def _run(
    model: AbstractModel, product: Any, market: Market, method: AbstractMethod | None, strict: bool
) -> tuple[list[Estimate], Any]:
    warn_if_float32()
    leaves, call = jax.tree.flatten((model, product, market, method))
    try:
        has_quick, structure = _inspect(call)
    except (TypeError, ValueError):
        resolve(model, product, market, method)  # The same error, showing the caller's values.
        raise
    if has_quick and not any(isinstance(leaf, Tracer) for leaf in leaves):
        # A surface is likely to be priced many times, so its speed matters more than its compiling.
        options = (
            ONE_CORE if any(getattr(x, "size", 1) > _SURFACE for x in leaves) else FAST_COMPILE
        )
        estimates, worst = _evaluate_flat(call, strict, True, *leaves, options=options)
        if not isinstance(worst, Tracer) and np.asarray(worst) <= _QUICK_LIMIT:
            return estimates, structure
    options = () if isinstance(method, MonteCarlo | MultilevelMonteCarlo) else FAST_COMPILE
    estimates, worst = _evaluate_flat(call, strict, False, *leaves, options=options)
    if not isinstance(worst, Tracer) and np.isnan(np.asarray(worst)):
        explain_failure(model, product, market, method, strict)
    return estimates, structure


# Flattening a module or calling one of its methods costs as much as pricing several options. So a
# call is flattened once, and all that follows from its structure is cached.
@functools.lru_cache(maxsize=256)
def _inspect(call: Any) -> tuple[bool, Any]:
    _, methods, structure = resolve(*call.unflatten([0.0] * call.num_leaves))
    return any(method._quick() is not method for method in methods), structure


@entry_point(0, 1, 2)
def _evaluate_flat(
    call: Any, strict: bool, quick: bool, *leaves: Array
) -> tuple[list[Estimate], Array]:
    model, product, market, method = call.unflatten(leaves)
    products, methods, _ = resolve(model, product, market, method)
    methods = [method._quick() if quick else method for method in methods]
    return _evaluate(model, products, market, methods, strict)


def guard(
    model: AbstractModel,
    product: AbstractProduct,
    market: Market,
    method: AbstractMethod,
    result: Estimate,
    strict: bool = True,
) -> Array:
    """Whether each element of a result may be shown to the caller."""
    conditions = [is_valid(model), is_valid(product), is_valid(market), jnp.isfinite(result.value)]
    if strict and isinstance(method, MultilevelMonteCarlo):
        conditions.append(result.error <= method.tolerance)
    elif strict:
        limit = max(method._error_limit_for(product), 0.0 if is_float64() else 1e-3)
        conditions.append(result.error <= limit * _scale(product, market, result))
    return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*conditions))


def _scale(product: AbstractProduct, market: Market, result: Estimate) -> Array:
    return jnp.broadcast_to(product._scale(market.spot), result.value.shape)


def deterministic_estimate(
    model: AbstractModel, product: AbstractProduct, market: Market, method: Any, elapsed: Any
) -> Estimate:
    (shape,) = check_shapes(model, [product], market)
    if math.prod(shape) == 0:
        return Estimate(jnp.zeros(shape), jnp.zeros(shape))
    value, error = method._estimate(model, product, market, jnp.asarray(elapsed, float))
    error = jax.lax.stop_gradient(error)
    return Estimate(jnp.broadcast_to(value, shape), jnp.broadcast_to(error, shape))


def split_by_exercise(
    products: list[Any], together: Callable[[list[Any]], list[Any]], alone: Callable[[Any], Any]
) -> list[Any]:
    """In order, `alone` of each product with early exercise, and `together` of all the others."""
    others = [p for p in products if not isinstance(p, Bermudan | American)]
    found = iter(together(others) if others else ())
    return [alone(p) if isinstance(p, Bermudan | American) else next(found) for p in products]


def _evaluate(
    model: Any, products: list[Any], market: Market, methods: list[AbstractMethod], strict: bool
) -> tuple[list[Estimate], Array]:
    """The estimates, and the largest relative error among them, which is NaN if any failed."""
    check_shapes(model, products, market)
    if methods and isinstance(methods[0], MonteCarlo):
        simulation = methods[0]
        raw = split_by_exercise(
            products,
            lambda others: simulated_estimates(model, others, market, simulation),
            lambda early: exercised_estimate(model, early, market, simulation),
        )
    elif methods and isinstance(methods[0], MultilevelMonteCarlo):
        raw = [multilevel_estimate(model, p, market, methods[0]) for p in products]
    else:
        pairs = zip(products, methods, strict=True)
        raw = [deterministic_estimate(model, p, market, m, 0.0) for p, m in pairs]
    estimates, worst = [], jnp.zeros(())
    for product, method, result in zip(products, methods, raw, strict=True):
        ok = guard(model, product, market, method, result, strict)
        estimates.append(Estimate(nan_unless(ok, result.value), nan_unless(ok, result.error)))
        relative = estimates[-1].error / _scale(product, market, result)
        # A maximum may drop a NaN on some backends, so failure is counted by itself.
        worst = nan_unless(ok.all() & ~jnp.isnan(worst), jnp.max(relative, initial=worst))
    return estimates, jax.lax.stop_gradient(worst)


def explain_failure(
    model: AbstractModel, product: Any, market: Market, method: Any, strict: bool = True
) -> None:
    """Raise the error that a NaN from concrete inputs stands for."""
    leaves, call = jax.tree.flatten((model, product, market, method))
    products, methods, _ = resolve(model, product, market, method)
    for module in (model, *products, market):
        check(module)
    results, _ = _evaluate_flat(call, False, False, *leaves)
    for product, method, result in zip(products, methods, results, strict=True):
        ok = np.asarray(guard(model, product, market, method, result, strict))
        if ok.all():
            continue
        index = tuple(int(i) for i in np.argwhere(~ok)[0])
        where = f" at index {list(index)}" if index else ""
        maturity = np.broadcast_to(product.maturity, ok.shape)[index]
        if np.isfinite(result.value[index]) and isinstance(method, MultilevelMonteCarlo):
            cause = (
                f"a tolerance of {method.tolerance:g} needs more than max_steps = "
                f"{method.max_steps:g}, or a finer grid than the finest. `estimate` gives "
                f"{result.value[index]:.8g}, with an error of {result.error[index]:.2g}"
            )
        elif np.isfinite(result.value[index]):
            cause = (
                f"its error, {result.error[index]:.2g}, is above {method._error_limit_for(product):g} "
                f"of the spot. `estimate` gives the value, {result.value[index]:.8g}, with that error"
            )
        else:
            cause = "the result is not finite. A moment that it needs may be infinite by then"
        hints = (getattr(part, "_failure_hint", "") for part in (model, method))
        cause = ". ".join([cause, *(hint.rstrip(".") for hint in hints if hint)])
        raise ValueError(
            f"{type(method).__name__} cannot price {type(product).__name__}{where} under "
            f"{type(model).__name__} at maturity {maturity:g}: {cause}."
        )
