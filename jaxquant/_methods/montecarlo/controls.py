"""Control variates: contracts of known price, which are simulated on the same paths.

With Y a contract's simulated value, and X those of the controls less their known prices, the
estimate is the mean of Y - b X. It is unbiased for any b that is independent of X, and so are its
derivatives with b held still. So each half of the replicates uses the b regressed on the other half.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import is_valid, replace
from ..._core.precision import attainable
from ..._market.market import Market, Markets, assets_of, has_drops, nearer, spots_of
from ..._models.base import AbstractModel
from ..._numerics.lapack import solve_dense
from ..._products.base import AbstractProduct, scale_in, terms_of
from ..._products.batch import Batch
from ..._products.european import European
from ..._products.several_assets import Basket
from ..._products.terms import Terms
from ..base import AbstractMethod
from ..closed_form.method import ClosedForm
from ..fourier.lewis import Lewis
from ..joint.method import JointQuadrature
from .settings import Automatic


class Control(NamedTuple):
    """Controls for a batch, with the shape (its contracts or 1, controls of each) once unflattened.

    `pricer` is None for forwards, whose prices come from the market.
    """

    batch: Batch
    shape: tuple[int, int]
    pricer: AbstractMethod | None

    @staticmethod
    def of(product: Any, spot: Array, pricer: AbstractMethod | None) -> "Control":
        """From a product whose last batch axis, if it has any, lists the controls."""
        batch, shape = Batch.flatten(product, _column(spot))
        return Control(batch, (math.prod(shape[:-1]), math.prod(shape[-1:])), pricer)

    def centred(self, values: Array, model: AbstractModel, market: Market, elapsed: Array) -> Array:
        """The replicates less the known prices, or zero where a price is not known well enough."""
        product, market = self.batch.product, replace(market, {"spot": self.batch.spot})
        if self.pricer is None:
            end = product.maturity - elapsed
            forwards = [asset.forward(end) for asset in assets_of(nearer(market, elapsed))]
            if (underlying := product._underlying()) is not None:
                forwards = [underlying.exposures(jnp.stack(forwards, -1)).sum(-1)]
            value, error = forwards[0] * market.discount(end), 0.0
        else:
            value, error = self.pricer._shaped(model, product, market, elapsed)
        usable = jnp.isfinite(value) & (error <= attainable(1e-6) * scale_in(product, market))
        centred = jnp.where(usable[..., None], values - value[..., None], 0.0)
        return nan_unless(is_valid(product)[..., None], centred).reshape(*self.shape, -1)


def _column(x: Array) -> Array:
    return x[:, None] if x.ndim else x


def _exact_pricer(
    model: AbstractModel, product: AbstractProduct, market: Market
) -> AbstractMethod | None:
    """The method that gives the price under the dynamics that are simulated, or None."""
    able = (
        m
        for m in (ClosedForm(), Lewis(), JointQuadrature())
        if not (m.refusal(model, product, market) or m._dividend_refusal(product, market))
    )
    return next((method for method in able if method._is_exact(model, product)), None)


def controls_for(
    model: AbstractModel, batch: Batch, market: Market, controls: Any
) -> list[Control]:
    """The controls of a batch, from the setting `MonteCarlo.controls`."""
    if isinstance(controls, Automatic):
        return _automatic(model, batch, market)
    found = []
    for product in controls:
        pricer = _exact_pricer(model, product, market)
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


def _automatic(model: AbstractModel, batch: Batch, market: Market) -> list[Control]:
    if any(map(has_drops, assets_of(market))):  # Not even the forward is known exactly.
        return []
    if isinstance(market, Markets):
        return _for_several_assets(model, batch, market)
    product, spot = batch
    maturity = _column(product.maturity)
    # A call of strike zero is the forward.
    forward, levels = European(0.0, maturity), _levels(terms_of(product), spot)
    geometric = product._geometric_twin()
    if geometric is not None and (pricer := _exact_pricer(model, geometric, market)) is not None:
        twin = Batch(geometric, spot)
        return [Control.of(forward, spot, None), Control(twin, (twin.size(), 1), pricer)]
    pricer = _exact_pricer(model, forward, market)
    if pricer is None or not levels:
        return [Control.of(forward, spot, None)]
    strikes = jnp.stack(jnp.broadcast_arrays(0.0, *levels), -1)
    return [Control.of(European(strikes, maturity), spot, pricer)]


def _for_several_assets(model: AbstractModel, batch: Batch, market: Markets) -> list[Control]:
    """Each asset's forward, and calls on the contract's own underlying where they have exact prices."""
    product, spot = batch
    maturity, underlying = _column(product.maturity), product._underlying()
    found = [Control.of(Basket(European(0.0, maturity), jnp.eye(len(market.assets))), spot, None)]
    if underlying is None or not (
        levels := _levels(terms_of(product), underlying.size(spots_of(market)))
    ):
        return found
    calls = product._around(European(jnp.stack(jnp.broadcast_arrays(*levels), -1), maturity))
    pricer = _exact_pricer(model, calls, market)
    return found if pricer is None else [*found, Control.of(calls, spot, pricer)]


def _levels(terms: Terms | None, spot: Array) -> list[Array]:
    """Strikes of calls that, with the forward, follow the product's payoff."""
    if terms is None or terms.start is not None:
        return []
    if (note := terms.autocall) is not None:
        return [note.knock_in, (note.knock_in + note.reference) / 2, note.reference]
    if (corridor := terms.corridor) is not None:
        strike = spot if terms.vanilla is None else terms.vanilla.strike
        barriers = (level for level in (corridor.lower, corridor.upper) if level is not None)
        # These span the vanilla, and Detlefsen's butterfly between the strike and each barrier.
        return [strike, *(x for barrier in barriers for x in ((strike + barrier) / 2, barrier))]
    parts = (part for part in (terms.average, terms.extreme) if part is not None)
    return [spot if part.strike is None else part.strike for part in parts]


def controlled(values: Array, centred: list[Array]) -> Array:
    """Replicates, less what the centred controls of shape (contracts or 1, controls, n) explain."""
    if not centred:
        return values
    rows = max(len(x) for x in centred)
    x = jnp.concatenate([jnp.broadcast_to(x, (rows, *x.shape[1:])) for x in centred], 1)
    half = values.shape[-1] // 2
    # A regression on so few replicates would add more noise than it removes.
    if half < 2 * x.shape[1] + 4:
        return values
    xs, ys = jnp.split(x, [half], -1), jnp.split(values, [half], -1)
    slopes = [_regress(*lax.stop_gradient(pair)) for pair in zip(xs, ys, strict=True)]
    return values - jnp.concatenate([(slopes[1 - i] @ xs[i])[:, 0] for i in (0, 1)], -1)


def _regress(x: Array, y: Array) -> Array:
    """Least-squares slopes (contracts, 1, controls). A slight ridge shares out collinear ones."""
    small = math.sqrt(jnp.finfo(x.dtype).eps)
    centred = x - x.mean(-1, keepdims=True)
    length, size = (jnp.linalg.norm(each, axis=-1, keepdims=True) for each in (centred, x))
    scale = jnp.where(length > small * size, 1 / length, 0.0)
    z = centred * scale
    gram, eye = z @ z.mT, jnp.eye(x.shape[1])[None]
    inverse = solve_dense(gram + small * eye, jnp.broadcast_to(eye, gram.shape))
    return (y - y.mean(-1, keepdims=True))[:, None] @ z.mT @ inverse * scale.mT
