"""Derivatives in a correlation of -1 or 1.

There the price's own normal has no weight, and no derivative along paths can show the effect of giving
it some. So that derivative is taken just inside, where it is noisy but true. The same goes for
correlations whose squares add up to 1.

The model must be moved before it reaches a simulation's own derivative rule. An adjoint's forward
sweep runs no rules, and would store paths from the edge itself.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._core.adjoint.graph import Graph
from ..._core.derivatives import inputs_read, nan_slope_where
from ..._core.parameters import modules_in, parameters, replace, values_of
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.diffusion import AbstractDiffusionModel
from ..results import Shifts

_Model = TypeVar("_Model", bound=AbstractModel)
# The names of correlations whose squares add up to at most 1.
_Group: TypeAlias = tuple[str, ...]

_INSIDE = 0.999


def off_edges(model: _Model) -> _Model:
    """The same model, unless a correlation on its edge is being differentiated."""
    return _moved(model, _groups(model), _inside_if_differentiated)


def off_shifted_edges(model: _Model, market: Market, shifts: Shifts) -> _Model:
    """The same model, unless `shifts` move a correlation that is on its edge."""
    if not (groups := _groups(model)):
        return model

    def totals(shift: Array) -> list[Array]:
        shifted = values_of(shifts.apply(model, market, shift)[0])
        return [_sum_of_squares(shifted[name] for name in group) for group in groups]

    is_shifted = Graph.trace(totals, jnp.zeros(shifts.size))[0].varied_outputs((True,))
    return _moved(model, itertools.compress(groups, is_shifted), _inside)


def _moved(
    model: _Model, groups: Iterable[_Group], move: Callable[[list[Array]], list[Array]]
) -> _Model:
    values, moved = values_of(model), {}
    for group in groups:
        found = move([moved.get(name, values[name]) for name in group])
        moved.update(zip(group, found, strict=True))
    return replace(model, moved)


def _groups(model: AbstractModel) -> list[_Group]:
    """A correlation is a parameter that is declared as one, or that sets a `factor_correlation`."""

    def correlations(model: AbstractModel) -> list[Array]:
        diffusions = (x for x in modules_in(model) if isinstance(x, AbstractDiffusionModel))
        return [jnp.asarray(x.factor_correlation(), float) for x in diffusions]

    is_read = {}
    if any(isinstance(part, AbstractDiffusionModel) for part in modules_in(model)):
        is_read = values_of(inputs_read(correlations, model)[0])
    singles = [
        (name,)
        for name, _, domain in parameters(model)
        if is_read.get(name) or (domain.lower == -1 and domain.includes_lower and domain.upper <= 1)
    ]
    return [*singles, *model._correlation_discs]


def _sum_of_squares(group: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.square, group))


def _is_on_edge(group: list[Array]) -> Array:
    total = _sum_of_squares(group)
    return jnp.abs(total - 1) <= 10 * jnp.finfo(total.dtype).eps


def _inside(group: list[Array]) -> list[Array]:
    return [jnp.where(_is_on_edge(group), _INSIDE * x, x) for x in group]


@jax.custom_jvp
def _inside_if_differentiated(group: list[Array]) -> list[Array]:
    return group


@functools.partial(_inside_if_differentiated.defjvp, symbolic_zeros=True)
def _inside_jvp(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list, list]:
    (group,), (changes,) = primals, tangents
    if all(isinstance(x, SymbolicZero) for x in changes):
        return group, changes
    # A second derivative would be a difference over a step too short to rise above the noise.
    return [nan_slope_where(_is_on_edge(group), x) for x in _inside(group)], changes
