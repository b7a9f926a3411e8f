"""Naming the rows of a table after what the caller gave."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

from .._calibration.fit import Fit
from .._models.stochastic_volatility.time_changed import TimeChanged


def model_of(model: Any) -> Any:
    return model.model if isinstance(model, Fit) else model


def model_name(model: Any) -> str:
    """Of a model, its class or its fit."""
    model = model_of(model)
    if isinstance(model, TimeChanged):
        return f"{type(model.levy).__name__}-{type(model.clock).__name__}"
    return _plain_name(model)


def _plain_name(item: Any) -> str:
    return item if isinstance(item, str) else getattr(item, "__name__", type(item).__name__)


def by_name(what: str, given: Any, name_of: Callable[[Any], str] = _plain_name) -> dict[str, Any]:
    """A dict as it is, or one item or a list of them under their names. Repeats are numbered."""
    if isinstance(given, Mapping):
        named = dict(given)
    else:
        named = {}
        for item in given if isinstance(given, list | tuple) else [given]:
            base = name_of(item)
            names = itertools.chain([base], (f"{base} {n}" for n in itertools.count(2)))
            named[next(name for name in names if name not in named)] = item
    if not named:
        raise ValueError(f"{what} is empty")
    return named
