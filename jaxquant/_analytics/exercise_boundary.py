"""Where early exercise pays."""

from typing import Any

import jax
import jax.numpy as jnp

from .._core.compiling import standard_promotion
from .._core.derivatives import nan_unless, refuse_derivative
from .._core.parameters import check, is_valid
from .._market.market import Market
from .._methods.backward.method import AbstractBackwardMethod, ExerciseBoundary
from .._methods.base import AbstractMethod
from .._models.base import AbstractModel
from .._pricing.checks import check_shapes
from .._pricing.dispatch import resolve
from .._products.early_exercise import American, Bermudan


def exercise_boundary(
    model: AbstractModel,
    product: American | Bermudan,
    market: Market,
    method: AbstractMethod | None = None,
) -> ExerciseBoundary:
    """The spot at which one Bermudan or American option is exercised, on each date.

    Where negative rates give two boundaries, this is the one nearer the strike.
    """
    if not isinstance(product, American | Bermudan):
        raise TypeError(f"exercise_boundary needs an American or a Bermudan, got {product!r}")
    _, (chosen,), _ = resolve(model, product, market, method)
    if not isinstance(chosen, AbstractBackwardMethod):
        raise ValueError(f"{type(chosen).__name__} gives no exercise boundary. Leave out `method`.")
    (shape,) = check_shapes(model, [product], market)
    if shape:
        raise ValueError(
            f"exercise_boundary needs one contract and one spot, got the shape {shape}"
        )
    for module in (model, product, market):
        check(module)
    return _boundary(model, product, market, chosen)


@jax.jit
@standard_promotion()
def _boundary(model: Any, product: Any, market: Market, method: Any) -> ExerciseBoundary:
    inputs = refuse_derivative(
        (model, product, market), "The exercise boundary has no derivatives."
    )
    found = method._boundary(*inputs)
    valid = jnp.stack([is_valid(each) for each in inputs]).all()
    return found._replace(spot=nan_unless(valid, found.spot))
