"""The classes that a file may name. A name is only ever looked up in this table."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._calibration.fit import Fit
from .._core.descriptions import is_builtin
from .._core.parameters import AbstractChecked
from .._market.market import Markets
from .._methods.base import AbstractMethod
from .._models.local.dupire_table import DupireTable
from .._models.one_of import OneOf
from .._products.remainder import Remainder
from .._quotes.quotes import Quotes
from .._quotes.smoothing.surface import Surface

# These have checked parameters too, but are no part of the format.
_UNSAVED = AbstractMethod, Remainder, Markets, OneOf


class Field(NamedTuple):
    name: str
    hint: Any
    static: bool
    declared: bool
    required: bool


@functools.cache
def fields(cls: type) -> dict[str, Field]:
    """The fields of a class by their keys in a file, which have no leading underscore."""
    return {
        f.name.lstrip("_"): Field(
            f.name,
            f.type,
            f.metadata.get("static", False),
            "domain" in f.metadata,
            f.default is f.default_factory is dataclasses.MISSING,
        )
        for f in dataclasses.fields(cls)
        if f.init
    }


@functools.cache
def classes() -> dict[str, type]:
    """Every concrete model, product and market, and the results with the classes of their fields."""
    found = {}
    for cls in (*_subclasses(AbstractChecked), *_parts(Fit), *_parts(Quotes), Surface, DupireTable):
        name = cls.__name__
        hidden = name.startswith(("_", "Abstract")) or issubclass(cls, _UNSAVED)
        if is_builtin(cls) and not hidden and not inspect.isabstract(cls):
            found[name] = cls
    return found


def _subclasses(cls: type) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)


def _parts(hint: Any) -> Iterator[type]:
    for argument in typing.get_args(hint):
        yield from _parts(argument)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint) and is_builtin(hint):
        yield hint
        for field in fields(hint).values():
            yield from _parts(field.hint)
