"""Objects to and from the values of strict JSON.

An object is {"type": class, field: value, ...}. An array is a number or nested lists, in which
"NaN", "Infinity" and "-Infinity" stand for what JSON lacks. Containers name their type too, and
so does text that spells one of those three.
"""

import json
import math
import types
import typing
from typing import Any

import jax
import numpy as np
from jax import Array

from .._calibration.fit import Fit
from .._core.conversion import is_traced
from .._core.parameters import parameters
from .._market.curve import Curve
from .._models.base import AbstractModel
from .._models.local.local_volatility import LocalVolatility
from .._quotes.quotes import Quotes
from .classes import Field, classes, fields

_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_SEQUENCES = {"list": list, "tuple": tuple}


def encode(value: Any, where: str) -> Any:
    if isinstance(value, str) and value in _NOT_FINITE:
        return {"type": "text", "value": value}
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int):
        return int(value)
    if isinstance(value, float | np.generic | np.ndarray | Array):
        if is_traced(value):
            raise ValueError(f"{where} is traced. Save outside jax.jit, vmap and grad.")
        if np.asarray(value).dtype.kind not in "biuf":
            raise ValueError(f"{where} is not an array of real numbers")
        return _spell(np.asarray(value).tolist())
    if type(value) in (list, tuple):
        items = [encode(item, f"{where}[{i}]") for i, item in enumerate(value)]
        return {"type": type(value).__name__, "items": items}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        entries = {key: encode(item, f"{where}[{key!r}]") for key, item in value.items()}
        return {"type": "dict", "items": entries}
    return _encode_object(value, where)


def _encode_object(value: Any, where: str) -> dict[str, Any]:
    names = {cls: name for name, cls in classes().items()}
    if isinstance(value, LocalVolatility) and type(value.function) not in names:
        raise ValueError(
            f"{where} holds a Python function, and a file holds no code. Save its parameters, and "
            "make the model again from them."
        )
    if type(value) not in names:
        raise ValueError(
            f"{where} is of type {type(value).__name__}. Only jaxquant's own models, markets, "
            "products, quotes, fits and surfaces can be saved, and lists, tuples and dicts of them "
            "with text for keys."
        )
    parts = {
        key: encode(getattr(value, field.name), f"{where}.{key}")
        for key, field in fields(type(value)).items()
    }
    return {"type": names[type(value)], **parts}


def _spell(x: Any) -> Any:
    if isinstance(x, list):
        return [_spell(item) for item in x]
    return x if math.isfinite(x) else json.dumps(x)


def decode(spec: Any, where: str, static: bool = False) -> Any:
    """The inverse of `encode`. Numbers become arrays, except within a static field."""
    if not isinstance(spec, dict):
        text = isinstance(spec, str) and spec not in _NOT_FINITE
        if spec is None or text or (static and not isinstance(spec, list)):
            return spec
        return jax.device_put(_array(spec, where))
    kind, items = spec.get("type"), spec.get("items")
    if not isinstance(kind, str):
        raise ValueError(f'{where} has no "type"')
    if kind == "text" and isinstance(spec.get("value"), str):
        return spec["value"]
    if kind == "dict" and isinstance(items, dict):
        return {key: decode(item, f"{where}[{key!r}]", static) for key, item in items.items()}
    if kind in _SEQUENCES and isinstance(items, list):
        return _SEQUENCES[kind](decode(x, f"{where}[{i}]", static) for i, x in enumerate(items))
    if kind not in classes():
        raise ValueError(f"{where} has the type {kind[:80]!r}, which is not a class of jaxquant")
    return _decode_object(kind, spec, where, static)


def _decode_object(kind: str, spec: dict[str, Any], where: str, static: bool) -> Any:
    cls = classes()[kind]
    known = fields(cls)
    if unknown := sorted(spec.keys() - known.keys() - {"type"}):
        raise ValueError(f"{kind} has no field {unknown[0]!r}. Its fields are {', '.join(known)}.")
    if missing := [name for name, field in known.items() if field.required and name not in spec]:
        raise ValueError(f"{where}, a {kind}, lacks {', '.join(missing)}")
    values = {
        field.name: _decode_field(spec[name], field, f"{where}.{name}", static)
        for name, field in known.items()
        if name in spec
    }
    try:
        made = cls(**values)
        _check_results(made)
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{where} is not a valid {kind}: {error}") from None
    return made


def _decode_field(spec: Any, field: Field, where: str, static: bool) -> Any:
    if field.declared and not isinstance(spec, dict | None):
        if isinstance(spec, bool) and not where.endswith(".is_call"):
            raise ValueError(f"{where} must be a number, got {spec}")
        # The field's converter tells a count of dates from a date, and needs the plain integer.
        array = _array(spec, where)
        return spec if type(spec) is int else array
    value = decode(spec, where, static or field.static)
    # A parameter's annotation admits anything, but the only object that may stand for one is a curve.
    hint = Curve | None if field.declared else field.hint
    if not _matches(value, hint) or (isinstance(value, Curve) and not _admits(field.hint, Curve)):
        raise ValueError(f"{where} cannot be {repr(spec)[:80]}")
    return value


def _array(spec: Any, where: str) -> np.ndarray:
    def read(x: Any) -> Any:
        if isinstance(x, list):
            return [read(item) for item in x]
        return _NOT_FINITE.get(x, x) if isinstance(x, str) else x

    try:
        array = np.array(read(spec))
    except ValueError:
        raise ValueError(f"{where} has rows of different lengths") from None
    if array.dtype.kind not in "bif":
        raise ValueError(f"{where} must be a number or a list of numbers, got {repr(spec)[:80]}")
    return array


def _admits(hint: Any, cls: type) -> bool:
    return hint is cls or cls in typing.get_args(hint)


def _matches(value: Any, hint: Any) -> bool:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_matches(value, each) for each in arguments)
    if origin is typing.Literal:
        return isinstance(value, str) and value in arguments
    expected = origin or hint
    return expected is Any or not isinstance(expected, type) or isinstance(value, expected)


def _check_results(made: Any) -> None:
    """Models and products check themselves. Results do not, being made by the library."""
    if isinstance(made, Quotes):
        columns = made.strike, made.maturity, made.price, made.implied_vol, made._expiry
        others = made.bid, made.ask, made.american_price, made.american_bid, made.american_ask
        if len({np.shape(x) for x in (*columns, *others) if x is not None}) > 1:
            raise ValueError("the columns of Quotes differ in length")
    if isinstance(made, Fit):
        if not isinstance(made.model, AbstractModel):
            raise ValueError("the model of a Fit is not a model")
        if not set(made.free) <= {name for name, _, _ in parameters(made.model)}:
            raise ValueError("the free parameters of a Fit are not those of its model")
