"""What the methods take for granted of a user's classes, as far as it can be checked.

The library's own classes are held to the same conditions by its tests, and skip them here.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import entry_point
from .._core.conversion import is_traced
from .._core.descriptions import is_builtin, is_outdated, owner
from .._core.parameters import AbstractChecked, modules_in, replace
from .._core.precision import attainable
from .._market.curve import Curve
from .._market.market import Market, accrued, assets_of
from .._methods.base import AbstractMethod
from .._methods.montecarlo.grid import make_time_grid
from .._methods.montecarlo.replicates import summarise
from .._methods.montecarlo.settings import Settings
from .._methods.montecarlo.walk import Walk
from .._methods.results import Estimate
from .._models.base import AbstractFourierModel, AbstractModel, AbstractPathModel
from .._models.capabilities import STEP, TRANSFORM, is_users, offers
from .._models.diffusion import AbstractDiffusionModel
from .._models.dynamics import Factor, Offers
from .._models.levy.base import AbstractLevyModel
from .._products.base import AbstractProduct, features_of, follows_paths
from .._products.batch import Batch
from .._products.dates import SAME_TIME
from .._products.european import European

# The paths that test the drift alone, and those that are compared with a transform.
_PATHS, _MORE_PATHS = 8192, 32_768
_FREQUENCIES = np.array([0.7, 3.0, 11.0])


def assumptions(
    model: AbstractModel, products: list[AbstractProduct], market: Market, method: AbstractMethod
) -> dict[str, Array]:
    """The message for each way in which the classes could be wrong, and whether all is well."""
    model, products, market = lax.stop_gradient((model, products, market))
    found = {}
    for product in products:
        if follows_paths(product) and not _is_library(product):
            message = f"{type(product).__name__}.dates must be numbers, no later than its maturity"
            found[message] = found.get(message, True) & _has_sound_dates(product)
    if not is_users(model) and _is_library(market):
        return found
    reads, maturities = method._reads(), [jnp.ravel(each.maturity) for each in products]
    t = jnp.max(jnp.concatenate(maturities), initial=1e-2)
    if model._is_joint:
        for asset, its_market in zip(model._assets, assets_of(market), strict=True):
            own = assumptions(asset, [European(1.0, t)], its_market, method)
            for message, holds in own.items():
                found[message] = found.get(message, True) & holds
        return found
    if not _is_library(market):
        found |= _of_market(market, t, "step" in reads or any(map(features_of, products)))
    if not is_users(model):
        return found
    if "log_cf" in reads and isinstance(model, AbstractFourierModel):
        found |= _of_transform(model, t)
    if isinstance(model, AbstractDiffusionModel) and (factor := model._factor()) is not None:
        found |= _of_factor(type(model).__name__, factor, t)
    if isinstance(model, AbstractPathModel):
        found |= _of_paths(model, market, jnp.clip(t, 0.25, 1.0), reads)
    return found


def all_hold(conditions: dict[str, Array]) -> Array:
    return functools.reduce(jnp.logical_and, conditions.values(), jnp.asarray(True))


def check_assumptions(
    model: AbstractModel, products: list[AbstractProduct], market: Market, method: AbstractMethod
) -> None:
    """Raise for one that fails, unless the values are traced."""
    if not is_users(model) and all(map(_is_library, (*products, market))):
        return
    conditions = _compiled(model, products, market, method)
    if is_traced(conditions):
        return
    # A disagreement with an inherited formula may only follow from another fault, so it goes last.
    for message, holds in sorted(conditions.items(), key=lambda item: "inherits" in item[0]):
        if not holds:
            raise ValueError(f"{message}.")


_compiled = entry_point()(assumptions)


def _is_library(module: AbstractChecked) -> bool:
    return all(is_builtin(type(part)) for part in modules_in(module))


def _has_sound_dates(product: AbstractProduct) -> Array:
    dates, maturity = Batch.flatten(product, jnp.ones(()))[0].schedule()
    return (dates <= maturity + SAME_TIME).all()


def _is_near(x: Array, y: Array | float) -> Array:
    """A NaN passes, since it cannot be mistaken for a price."""
    return ~(jnp.abs(x - y) > 100 * attainable(1e-8) * (1 + jnp.abs(y))).any()


def _of_market(market: Market, t: Array, needs_rates: bool) -> dict[str, Array]:
    """Only a payoff of the final price can do with a subclass's own forward and discount."""
    found = {}
    for part in modules_in(market):
        message = f"{type(part).__name__} has discounts or forwards that its rates do not give"
        if isinstance(part, Curve):
            found[message] = _is_near(part.discount(t), jnp.exp(-accrued(part, t)))
        elif needs_rates:
            found[message] = _is_near(market.discount(t), jnp.exp(-accrued(market.rate, t)))
            found[message] &= _is_near(market.forward(t) / Market.forward(market, t), 1.0)
    return found


def _of_transform(model: AbstractFourierModel, t: Array) -> dict[str, Array]:
    name, u = type(model).__name__, jnp.asarray(_FREQUENCIES - 0.5j)
    # A formula may be 0/0 at the very ends of the strip, so it is also tried just inside them.
    inside = attainable(1e-8)
    ends = jnp.array([0, -1j, -1j * inside, -1j * (1 - inside)])
    logs = model.log_cf(jnp.concatenate([ends, u]), t)
    at_zero, at_one = jnp.fmin(jnp.abs(logs[:2]), jnp.abs(logs[2:4]))
    found = {
        f"{name}.log_cf(0) is not 0, so its probabilities do not add up to 1": _is_near(at_zero, 0),
        f"{name}.log_cf(-i) is not 0, so it does not reprice the forward. It needs the drift that "
        "makes E[exp x] = 1": _is_near(at_one, 0),
    }
    cf = jnp.exp(logs[4:])
    if isinstance(model, AbstractLevyModel):
        levy = jnp.exp(t * (model.exponent(u) - 1j * u * model.exponent(jnp.asarray(-1j)).real))
        found[f"{name}.log_cf does not follow from its exponent"] = _is_near(cf, levy)
    elif Offers.FORWARD_TRANSFORM in offers(model):
        later = jnp.exp(model.log_cf_after(u, jnp.zeros(()), t, 1.0))
        found[f"{name}.log_cf_after differs from its log_cf at a start of 0"] = _is_near(cf, later)
    return found


def _of_factor(name: str, factor: Factor, t: Array) -> dict[str, Array]:
    is_correlation = jnp.abs(factor.correlation(t)) <= 1
    found = {f"{name}.factor_correlation must be between -1 and 1": is_correlation}
    if factor.is_positive:
        times, zero = t * np.linspace(0.0, 1.0, 9), jnp.zeros(())
        usual = jnp.abs(factor.volatility(jnp.abs(factor.today) + 0.01, times))
        crosses = jnp.abs(factor.volatility(zero, times)) > usual / 10
        crosses |= (factor.drift(zero, times) < -1e-9) | (factor.today < 0)
        message = (
            f"The factor of {name} can be negative: it starts there, or at zero it has a volatility "
            "or a negative drift. Set `factor_is_positive = False`"
        )
        found[message] = ~crosses.any()
    return found


def _inherited(model: AbstractModel) -> dict[str, str]:
    """For `log_cf` and `step`, a message if it comes from a parent while the other was rewritten."""
    found = {}
    for part in (each for each in modules_in(model) if isinstance(each, AbstractModel)):
        cls, is_levy = type(part), isinstance(part, AbstractLevyModel)
        transform, step = ("exponent", "increment") if is_levy else ("log_cf", "step")
        for use, kept, others in (("log_cf", transform, STEP), ("step", step, TRANSFORM)):
            if owner(cls, kept) is not object and is_outdated(cls, kept, *others):
                found[use] = (
                    f"{cls.__name__} inherits `{kept}` from {owner(cls, kept).__name__}, but its "
                    f"paths and its transform do not agree. Give it its own `{kept}`"
                )
    return found


def _of_paths(
    model: AbstractPathModel, market: Market, t: Array, reads: frozenset[str]
) -> dict[str, Array]:
    """Tests on a short simulation. Their margins are wide, so that a sound model never fails."""
    doubted = [message for use, message in _inherited(model).items() if use in reads]
    if "step" not in reads and not doubted:
        return {}
    paths = _MORE_PATHS if doubted else _PATHS
    method = Settings(jax.random.key(0), paths, antithetic=True)
    grid = make_time_grid(model, market, method, jnp.zeros(0), t[None])
    walk = Walk(model, replace(market, {"spot": market.spot.mean()}), method, grid, jnp.zeros(()))
    _, end, _ = walk.run(jnp.arange(paths), (), lambda seen, _: seen)
    discount = jnp.exp(model.log_discount(end.state))

    def mean_of(x: Array) -> Estimate:
        return summarise((discount * x).reshape(*x.shape[:-1], -1, 2).mean(-1))

    # A heavy right tail leaves a sample's mean far too low, with an error that does not show it.
    growth, error = mean_of(jnp.exp(end.log_return))
    drifts = jnp.abs(growth - 1) > 8 * error + 1e-3 * t + 20 / paths
    found = {
        f"The paths of {type(model).__name__} do not reprice the forward. Its `step` needs the drift "
        "that makes E[exp x] = 1": ~(drifts & ((growth > 1) | (jnp.std(end.log_return) < 1)))
    }
    if doubted and isinstance(model, AbstractFourierModel):
        # A step that only adds a drift, as for real-world paths, keeps the transform for pricing.
        x = end.log_return - jnp.where(drifts, jnp.log(growth), 0.0)
        u = jnp.array([0.5, 1.0, 2.0]) / jnp.maximum(jnp.abs(x).mean(), 1e-3)
        angles, cf = u[:, None] * x, jnp.exp(model.log_cf(u + 0j, t))
        simulated, error = mean_of(jnp.stack([jnp.cos(angles), jnp.sin(angles)]))
        differs = jnp.abs(simulated - jnp.stack([cf.real, cf.imag])) > 5 * error + 5e-3
        found |= dict.fromkeys(doubted, ~differs.any())
    return found if "step" in reads else {text: found[text] for text in doubted if text in found}
