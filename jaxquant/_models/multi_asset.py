"""Several assets, each under a model of its own."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_context

from .._core.conversion import as_float, is_traced
from .._core.host import namespace
from .._core.parameters import batch_shape, several
from .._core.types import Correlation
from .base import AbstractModel, AbstractPathModel
from .capabilities import dynamics_of, offers
from .dynamics import Dynamics, Joint, Offers, singular_ridge
from .joining import has_brownian_shock
from .memory import is_memory
from .steps import Increment, State, Step

_MOST_ASSETS = 1000
# A random variance follows its normal closely only over short steps, and the correlation rests on that.
# So such a model takes `_FINER` times its own steps a year, within these limits.
_FINER, _LEAST_RATE, _MOST_RATE = 4.0, 250.0, 1000.0


class MultiAsset(AbstractPathModel):
    """One-asset models joined by the correlation of their prices' Brownian shocks.

    Each asset keeps exactly its own law. A variance is tied to the other assets only through its own
    price's shock, so any correlation matrix can be attained. Jumps are independent. Price it in a list
    of markets, one for each asset, with `Basket`, `WorstOf`, `BestOf` or a product of your own.

    Example:
        >>> model = jq.MultiAsset([jq.BlackScholes(0.2), jq.BlackScholes(0.3)], correlation=0.6)
        >>> model.correlation.tolist()
        [[1.0, 0.6], [0.6, 1.0]]
    """

    models: tuple[AbstractModel, ...] = several(
        doc="A list with the model of each asset. Each must have paths and a Brownian part, and be "
        "neither rough nor with a stochastic rate."
    )
    correlation: Correlation = eqx.field(  # pyright: ignore[reportGeneralTypeIssues]
        metadata={
            "doc": "One number for every pair, or a symmetric, positive semidefinite matrix with "
            "ones on its diagonal. `jax.grad` shares a pair's derivative equally between its two "
            "entries."
        }
    )

    depends_on_spot = True
    _failure_hint: ClassVar[str] = "Check that each asset's model can price it alone"

    def __init__(self, models: Sequence[AbstractModel], correlation: Correlation) -> None:
        if not isinstance(models, list | tuple) or not 0 < len(models) <= _MOST_ASSETS:
            raise TypeError(
                f"MultiAsset.models must be a list of 1 to {_MOST_ASSETS:,} models, got {models!r}"
            )
        self.models, size = tuple(models), len(models)
        matrix = as_float(correlation, "MultiAsset.correlation")
        if matrix.shape not in ((), (size, size)):
            raise ValueError(
                f"MultiAsset.correlation must be one number, or a matrix of shape {(size, size)} for "
                f"{size} models, but has the shape {matrix.shape}"
            )
        if not matrix.shape:
            xp: Any = jnp if is_traced(matrix) else np
            matrix = as_float(xp.where(np.eye(size, dtype=bool), 1.0, matrix), "")
        self.correlation = matrix

    def __check_init__(self) -> None:
        for i, model in enumerate(self.models):
            if not isinstance(model, AbstractModel):
                raise TypeError(
                    f"MultiAsset.models[{i}] must be a model with parameters, got {model!r}"
                )
            if reason := _obstacle(model):
                raise ValueError(
                    f"MultiAsset cannot join models[{i}], a {type(model).__name__}: {reason}"
                )
        if not is_traced(self.correlation):
            matrix = np.asarray(self.correlation)
            for fault, holds in _conditions(matrix).items():
                if not holds:
                    least = np.linalg.eigvalsh(np.nan_to_num(matrix).clip(-1, 1))[0]
                    detail = f" Its least eigenvalue is {least:.3g}." * ("definite" in fault)
                    shown = np.array2string(matrix, threshold=36)
                    raise ValueError(f"MultiAsset needs {fault}.{detail} It has\n{shown}")

    def constraints(self) -> dict[str, Any]:
        conditions = _conditions(self.correlation)
        for i, model in enumerate(self.models):
            # `_obstacle` has tested a model that is not traced.
            if is_traced(model) and _may_lack_brownian_part(model):
                has_part = has_brownian_shock(lax.stop_gradient(model))
                conditions[f"a Brownian part in models[{i}]"] = has_part
        return conditions

    @property
    def _assets(self) -> tuple[AbstractModel, ...]:
        return self.models

    def _dynamics(self) -> Dynamics:
        eye = np.eye(len(self.models), dtype=bool)
        matrix = jnp.where(eye, 1.0, (self.correlation + self.correlation.T) / 2)
        return Dynamics(joint=Joint(self.models, matrix))

    def _step_ends(self) -> Array | None:
        found = []
        for model in self._path_models:
            lognormal = dynamics_of(model).lognormal
            found.append(model._step_ends() if lognormal is None else lognormal.knots)
        found = [knots for knots in found if knots is not None and knots.size]
        return jnp.concatenate(found) if found else None

    @property
    def _path_models(self) -> list[AbstractPathModel]:
        return [model for model in self.models if isinstance(model, AbstractPathModel)]

    def steps_per_year(self) -> Array:
        def rate(model: AbstractPathModel) -> Array:
            own = jnp.asarray(model.steps_per_year(), float)
            finer = jnp.clip(_FINER * own, _LEAST_RATE, _MOST_RATE)
            return jnp.maximum(own, finer) if model.init() else own

        return jnp.stack([rate(model) for model in self._path_models]).max()

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        raise TypeError(
            "A MultiAsset has no step of its own. Those of its `models` are taken together."
        )


def _obstacle(model: AbstractModel) -> str | None:
    """Why the model cannot be one of several assets, if it cannot."""
    if not isinstance(model, AbstractPathModel):
        return "it cannot be simulated"
    if model._is_joint:
        return "it is several assets itself. List its models, with one matrix for all"
    if Offers.STOCHASTIC_RATES in offers(model):
        return "it has a stochastic rate of its own, and the assets must share one"
    if any(map(is_memory, jax.eval_shape(model.init).values())):
        return "a rough variance does not follow its normal draws closely enough to be correlated"
    if not is_traced(model) and _may_lack_brownian_part(model):
        with eval_context():
            if not has_brownian_shock(model):
                return (
                    "its price has no Brownian part to correlate that is drawn from normals, and "
                    "can be told from its smallest jumps"
                )
    return None


def _may_lack_brownian_part(model: AbstractModel) -> bool:
    """Whether to call `has_brownian_shock`, which is costly to compile and takes no batch."""
    return dynamics_of(model).lognormal is None and not batch_shape(model)


def _conditions(matrix: Any) -> dict[str, Any]:
    """Those that make a matrix one of correlations, up to rounding."""
    xp = namespace(matrix)
    matrix = matrix if xp is np else lax.stop_gradient(matrix)
    ridge = singular_ridge(matrix)
    in_range = xp.abs(matrix) <= 1 + ridge
    return {
        "correlations between -1 and 1": in_range.all(),
        "a correlation matrix with ones on its diagonal": (
            xp.abs(xp.diag(matrix) - 1) <= ridge
        ).all(),
        "a symmetric correlation matrix": (xp.abs(matrix - matrix.T) <= ridge).all(),
        "a positive semidefinite correlation matrix": (
            xp.linalg.eigvalsh(xp.where(in_range, matrix, 0.0))[0] >= -ridge / 2
        ),
    }
