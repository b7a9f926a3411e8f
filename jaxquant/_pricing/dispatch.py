"""Which method prices which product."""

from typing import Any

import jax

from .._core.precision import warn_if_float32
from .._market.market import Market
from .._methods.backward.cos.method import BackwardCOS
from .._methods.backward.variance_grid.method import VarianceGrid
from .._methods.backward.wiener_hopf.method import WienerHopf
from .._methods.base import AbstractDeterministicMethod, AbstractMethod
from .._methods.closed_form.method import ClosedForm
from .._methods.fourier.lewis import Lewis
from .._models.base import AbstractModel, AbstractPathModel
from .._products.base import AbstractProduct
from .checks import check_model_and_market

# In order of preference.
_DEFAULTS: tuple[AbstractMethod, ...] = (
    ClosedForm(),
    Lewis(),
    BackwardCOS(),
    WienerHopf(),
    VarianceGrid(),
)


def _is_product(x: Any) -> bool:
    return isinstance(x, AbstractProduct)


def resolve(
    model: AbstractModel, product: Any, market: Market, method: AbstractMethod | None
) -> tuple[list[AbstractProduct], list[AbstractMethod], Any]:
    """The products in a container, the method for each, and the container's structure."""
    warn_if_float32()
    check_model_and_market(model, market)
    if not isinstance(method, AbstractMethod | None):
        raise TypeError(
            f"method must be None or a method such as MonteCarlo(key, paths), got {method!r}"
        )
    products, structure = jax.tree.flatten(product, is_leaf=_is_product)
    if product is None or not all(map(_is_product, products)):
        raise TypeError(
            "product must be a product such as European(strike, maturity), or a list or dict of "
            f"them, got {product!r}"
        )
    return products, [choose(model, each, method) for each in products], structure


def choose(
    model: AbstractModel, product: AbstractProduct, method: AbstractMethod | None
) -> AbstractMethod:
    # An approximate formula is used only when it is asked for.
    approximate = ClosedForm()._approximates(model, product)
    defaults = [each for each in _DEFAULTS if not (approximate and isinstance(each, ClosedForm))]
    for candidate in defaults if method is None else (method,):
        reason = candidate._refusal(model, product)
        if isinstance(candidate, AbstractDeterministicMethod) and product._is_redefined():
            reason = reason or "its payoff is not that of the class it extends"
        if reason is None:
            return candidate
    pair = f"{type(product).__name__} under {type(model).__name__}"
    if method is not None:
        raise ValueError(f"{type(method).__name__} cannot price {pair}: {reason}.")
    simulate = "method=jaxquant.MonteCarlo(jax.random.key(0), paths=100_000)"
    formula = "method=jaxquant.ClosedForm() for an approximation"
    if isinstance(model, AbstractPathModel):
        if approximate:
            raise ValueError(f"No exact formula prices {pair}. Add {simulate}, or {formula}.")
        raise ValueError(f"Only simulation can price {pair}. Add {simulate}.")
    if approximate:
        raise ValueError(f"No exact formula prices {pair}. Add {formula}.")
    raise ValueError(f"No method can price {pair}: the model cannot be simulated.")
