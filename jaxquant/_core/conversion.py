"""From what a caller types to a float array."""

import contextlib
import datetime
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

_DATE_LIKE = re.compile(
    r"\d[-/.]\w+[-/.]\d|^\d{8}$|^\d+ ?[dwmy]$|\b[a-z]{3,9} \d.*\d{4}|\d [a-z]{3,9} \d", re.I
)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def as_float(value: Any, name: str) -> Array:
    """`value` as a float array, which stays concrete under `jax.jit` if it came in concrete."""
    dtype = jnp.result_type(float)
    if isinstance(value, Array) and value.dtype == dtype and not value.weak_type:
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(dtype)
    except (TypeError, ValueError):
        hint = date_hint(value)
        raise ValueError(
            f"{name} must be a number or an array of numbers, got {value!r}{hint}"
        ) from None
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def date_hint(value: Any) -> str:
    """For a message: the way from dates to times, if `value` holds a date, a tenor or a duration."""
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    with contextlib.suppress(ValueError, TypeError):
        for x in np.asarray(value).ravel()[:8]:
            if isinstance(x, kinds) or (isinstance(x, str) and _DATE_LIKE.search(x)):
                return (
                    ". Times are in years: convert dates with jaxquant.Calendar(today).time(dates)"
                )
    return ""
