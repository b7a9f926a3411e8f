"""Several models behind one step, so that they share one compiled simulation."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .base import AbstractPathModel
from .steps import Increment, State, Step


class OneOf(AbstractPathModel):
    """The paths of `models[index]`, for an index that is data and so compiles nothing.

    Most of a book's simulation is the same under any model, and compiling it once saves most of the
    wait. It is for prices alone, on dates, with plain random numbers. Each model must keep the
    simulator's defaults, and have a state of one number a path in each entry.
    """

    models: tuple[AbstractPathModel, ...]
    index: Any

    def init(self) -> State:
        return self._chosen([self._packed(model.init()) for model in self.models])

    def steps_per_year(self) -> Array:
        return self._chosen([model.steps_per_year() for model in self.models])

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        def of(model: AbstractPathModel) -> tuple[State, Increment]:
            own = {name: state[str(i)] for i, name in enumerate(model.init())}
            # Each model starts from the draw that it would start from alone.
            new, change = model.step(own, step._replace(draws=copy.copy(step.draws)))
            new = self._packed({name: new[name] for name in own})
            found = new, Increment(change.mean, change.variance)
            return jax.tree.map(lambda x: jnp.full(step.spot.shape, x, float), found)

        return lax.switch(self.index, [functools.partial(of, model) for model in self.models])

    def _packed(self, state: State) -> State:
        """The entries by their position, with zeros up to the size of the largest state."""
        size = max(len(model.init()) for model in self.models)
        entries = [*state.values(), *[0.0] * (size - len(state))]
        return {str(i): entry for i, entry in enumerate(entries)}

    def _chosen(self, options: list[Any]) -> Any:
        return jax.tree.map(lambda *each: jnp.array(each, float)[self.index], *options)
