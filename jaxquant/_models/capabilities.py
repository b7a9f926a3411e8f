"""Reading what a model declares, when its class may be a user's."""

import jax.numpy as jnp
from jax import Array

from .._core.descriptions import is_builtin, is_outdated, owner
from .._core.parameters import modules_in
from .base import AbstractFourierModel, AbstractModel
from .diffusion import AbstractDiffusionModel
from .dynamics import Dynamics, LevyProcess, Offers
from .levy.base import AbstractLevyModel

TRANSFORM = "log_cf", "exponent"
STEP = "step", "increment"

# A user's class declares a formula by defining it.
_DECLARED_BY = {
    "log_cf_after": Offers.FORWARD_TRANSFORM,
    "log_variation_mgf": Offers.VARIATION_TRANSFORM,
    "variation_exponent": Offers.VARIATION,
    "exponent_envelope": Offers.EXPONENT_ENVELOPE,
    "levy_density": Offers.LEVY_DENSITY,
    "log_discount": Offers.STOCHASTIC_RATES,
}


def is_users(model: AbstractModel) -> bool:
    """Whether the model, or one inside it, is of a class that the library has not tested."""
    models = (part for part in modules_in(model) if isinstance(part, AbstractModel))
    return not all(is_builtin(type(part)) for part in models)


def offers(model: AbstractModel) -> Offers:
    """What the model offers, less what it inherits from a parent with another transform."""
    cls, found = type(model), model._offers()
    if is_outdated(cls, "_offers", *TRANSFORM):
        # These follow from any exponent, or have nothing to do with it.
        is_levy = isinstance(model, AbstractLevyModel)
        general = Offers.FORWARD_TRANSFORM | Offers.EXPECTED_VARIATION | Offers.EXPONENT_ENVELOPE
        found &= Offers.STOCHASTIC_RATES | (general if is_levy else Offers.NOTHING)
    for name, flags in _DECLARED_BY.items():
        is_own = owner(cls, name) is not object and not is_builtin(owner(cls, name))
        if is_own and (name == "log_discount" or not is_outdated(cls, name, *TRANSFORM)):
            found |= flags
    return found


def dynamics_of(model: AbstractModel) -> Dynamics:
    """The model's dynamics, unless they are those of a parent whose formulas it has rewritten."""
    is_rewritten = is_outdated(type(model), "_dynamics", *TRANSFORM, *STEP, "growth", "init")
    if isinstance(model, AbstractDiffusionModel):
        is_rewritten = is_outdated(type(model), "spot_volatility", *TRANSFORM, *STEP)
    dynamics = Dynamics() if is_rewritten else model._dynamics()
    if isinstance(model, AbstractLevyModel):
        return dynamics._replace(levy=LevyProcess(lambda u: model.log_cf(u, jnp.ones(()))))
    return dynamics


def expected_variation(model: AbstractFourierModel, t: Array) -> Array:
    """E[[x]_t], from a subclass's own `log_variation_mgf` in preference to its parent's formula."""
    is_rewritten = is_outdated(type(model), "_expected_variation", "log_variation_mgf")
    # A Lévy model's formula follows from its exponent, whatever that is.
    if is_rewritten and not isinstance(model, AbstractLevyModel):
        return AbstractFourierModel._expected_variation(model, t)
    return model._expected_variation(t)
