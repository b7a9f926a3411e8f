"""A contract's value and sensitivities along paths."""

import jax
import jax.numpy as jnp

from ..._core.compiling import entry_point
from ..._core.derivatives import nan_unless
from ..._market.market import Market
from ..._methods.base import AbstractMethod
from ..._methods.marks import Marks, PathPoints
from ..._models.base import AbstractModel
from ..._pricing.assumptions import all_hold, assumptions
from ..._pricing.dispatch import method_for
from ..._products.base import AbstractPathProduct


def marking_method(
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    method: AbstractMethod | None,
    needs: frozenset[str],
) -> AbstractMethod:
    """The method that values the contract all through its life. Raises if there is none."""
    name = type(model).__name__
    if "vega" in needs and jax.eval_shape(lambda: model.shift_volatility(jnp.zeros(()))) is None:
        raise ValueError(f"This strategy needs vega, but {name} does not define `shift_volatility`")
    wanted = "minimum_variance_delta" in needs
    if wanted and jax.eval_shape(lambda: model.spot_response(jnp.ones(()))) is None:
        raise ValueError(
            f"{name} has no minimum-variance delta: it does not say, through `spot_response`, "
            "how its state moves with the spot"
        )
    chosen = method_for(model, product, market, method, under_way=True)
    return chosen._for_marks() if method is None else chosen


@entry_point(0)
def mark(
    needs: frozenset[str],
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    method: AbstractMethod,
    points: PathPoints,
) -> Marks:
    marks = method.marks(model, product, market, points, needs)
    is_sound = all_hold(assumptions(model, [product], market, method))
    return jax.tree.map(lambda x: nan_unless(is_sound, x), marks)
