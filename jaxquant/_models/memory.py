"""The part of a simulation's state that holds a path's history."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from .steps import State


class Memory(NamedTuple):
    """An entry of a state that holds the path's history, which users are not shown.

    Attributes:
        factors: Averages of past shocks, with ever shorter memories along the last axis.
        level: One more number for each path, if the model needs it.
        shared: What all paths have in common. It has no axis of paths.
    """

    factors: Array
    level: Array | None = None
    shared: Any = None


def is_memory(entry: Any) -> bool:
    return isinstance(entry, Memory)


def visible(state: State) -> State:
    """The entries that users are shown."""
    return {name: entry for name, entry in state.items() if not is_memory(entry)}


def map_paths(f: Callable[[Array], Array], tree: Any) -> Any:
    """Apply `f` to each array of a tree that holds a state, but for those that the paths share."""

    def each(x: Any) -> Any:
        if not is_memory(x):
            return f(x)
        return jax.tree.map(f, x._replace(shared=None))._replace(shared=x.shared)

    return jax.tree.map(each, tree, is_leaf=is_memory)
