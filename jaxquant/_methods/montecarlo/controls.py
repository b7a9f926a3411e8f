"""Control variates: contracts of known price, which are simulated on the same paths.

With Y a contract's simulated value, and X those of the controls less their known prices, the
estimate is the mean of Y - b X. It is unbiased for any b that is independent of X, and so are its
derivatives with b held still. So each half of the lanes uses the b regressed on the other half.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import is_valid, replace
from ..._core.precision import attainable
from ..._market.market import Market
from ..._models.local.sabr import SABR
from ..._products.asian import Asian
from ..._products.barrier import Barrier, OneTouch
from ..._products.european import European
from ..._products.lookback import Lookback
from ..closed_form.method import ClosedForm
from ..fourier.lewis import Lewis
from .method import Automatic
from .payoffs import Batch


class Control(NamedTuple):
    """Controls for a batch, with the shape (its contracts or 1, controls of each) once unflattened.

    `pricer` is None for forwards, whose prices come from the market.
    """

    batch: Batch
    shape: tuple[int, int]
    pricer: Any

    @staticmethod
    def of(product: Any, spot: Array, pricer: Any) -> "Control":
        """From a product whose last batch axis, if it has any, lists the controls."""
        batch, shape = Batch.flatten(product, _column(spot))
        return Control(batch, (math.prod(shape[:-1]), math.prod(shape[-1:])), pricer)

    def surprise(self, lanes: Array, model: Any, market: Market, elapsed: Array) -> Array:
        """The lanes less the known prices. It is zero where a price is not known well enough."""
        product, market = self.batch.product, replace(market, {"spot": self.batch.spot})
        if self.pricer is None:
            end = product.maturity - elapsed
            value, error = market.forward(end) * market.discount(end), 0.0
        else:
            value, error = self.pricer._estimate(model, product, market, elapsed)
        known = jnp.isfinite(value) & (error <= attainable(1e-6) * product._scale(market.spot))
        surprise = jnp.where(known[..., None], lanes - value[..., None], 0.0)
        return nan_unless(is_valid(product)[..., None], surprise).reshape(*self.shape, -1)


def _column(x: Array) -> Array:
    return x[:, None] if x.ndim else x


def exact_pricer(model: Any, product: Any) -> Any:
    """The method that gives the price under the dynamics that are simulated, or None."""
    if isinstance(model, SABR) or getattr(model, "_may_grow", False):
        return None
    if ClosedForm()._approximates(model, product):
        return None
    return next((m for m in (ClosedForm(), Lewis()) if m._refusal(model, product) is None), None)


def controls_for(model: Any, batch: Batch, controls: Any) -> list[Control]:
    """The controls of a batch, from the setting `MonteCarlo.controls`."""
    if isinstance(controls, Automatic):
        return _automatic(model, batch)
    found = []
    for product in controls:
        pricer = exact_pricer(model, product)
        if pricer is None:
            raise ValueError(
                f"{type(product).__name__} cannot be a control under {type(model).__name__}, which "
                "has no exact price for it without simulation. An approximate price would bias "
                'the result. controls="auto" works under every model.'
            )
        found.append(
            Control.of(Batch.flatten(product, jnp.ones(()))[0].product, batch.spot, pricer)
        )
    return [control for control in found if math.prod(control.shape)]


def _automatic(model: Any, batch: Batch) -> list[Control]:
    product, spot = batch
    maturity = _column(product.maturity)
    # A call of strike zero is the forward.
    forward, levels = European(0.0, maturity), _levels(product, spot)
    if isinstance(product, Asian) and product.average == "arithmetic":
        geometric = dataclasses.replace(product, average="geometric")
        if (pricer := exact_pricer(model, geometric)) is not None:
            twin = Batch(geometric, spot)
            return [Control.of(forward, spot, None), Control(twin, (twin.size(), 1), pricer)]
    pricer = exact_pricer(model, forward)
    if pricer is None or not levels:
        return [Control.of(forward, spot, None)]
    strikes = jnp.stack(jnp.broadcast_arrays(0.0, *levels), -1)
    return [Control.of(European(strikes, maturity), spot, pricer)]


def _levels(product: Any, spot: Array) -> list[Array]:
    """Strikes of calls that, with the forward, follow the product's payoff."""
    if not isinstance(product, Barrier | OneTouch | Asian | Lookback):
        return []
    strike = getattr(product, "strike", None)
    strike = spot if strike is None else strike
    if isinstance(product, Asian | Lookback):
        return [strike]
    # These span the vanilla, and Detlefsen's butterfly between the strike and the barrier.
    return [strike, (strike + product.barrier) / 2, product.barrier]


def controlled(lanes: Array, surprises: list[Array]) -> Array:
    """Lanes (contracts, lanes), less what surprises (contracts or 1, controls, lanes) explain."""
    if not surprises:
        return lanes
    rows = max(len(x) for x in surprises)
    x = jnp.concatenate([jnp.broadcast_to(x, (rows, *x.shape[1:])) for x in surprises], 1)
    half = lanes.shape[-1] // 2
    # A regression on so few lanes would add more noise than it removes.
    if half < 2 * x.shape[1] + 4:
        return lanes
    xs, ys = jnp.split(x, [half], -1), jnp.split(lanes, [half], -1)
    slopes = [_regress(*lax.stop_gradient(pair)) for pair in zip(xs, ys, strict=True)]
    return lanes - jnp.concatenate([(slopes[1 - i] @ xs[i])[:, 0] for i in (0, 1)], -1)


def _regress(x: Array, y: Array) -> Array:
    """Least-squares slopes (contracts, 1, controls). A slight ridge shares out collinear ones."""
    small = math.sqrt(jnp.finfo(x.dtype).eps)
    centred = x - x.mean(-1, keepdims=True)
    length, size = (jnp.linalg.norm(each, axis=-1, keepdims=True) for each in (centred, x))
    scale = jnp.where(length > small * size, 1 / length, 0.0)
    z = centred * scale
    inverse = jnp.linalg.inv(z @ z.mT + small * jnp.eye(x.shape[1])[None])
    return (y - y.mean(-1, keepdims=True))[:, None] @ z.mT @ inverse * scale.mT
