"""The check on a method's count of terms, nodes or steps."""

from typing import Any

import numpy as np


def check_size(
    method: Any, name: str, least: int, *, most: int | None = None, multiple: int = 1
) -> None:
    """Raise unless the method's field `name` is an integer in this range."""
    value = getattr(method, name)
    is_integer = isinstance(value, int | np.integer)
    if is_integer and value >= least and (most is None or value <= most) and value % multiple == 0:
        return
    kind = "an integer" if multiple == 1 else f"a multiple of {multiple},"
    limits = f"from {least} up" if most is None else f"from {least} to {most}"
    raise ValueError(f"{type(method).__name__}.{name} must be {kind} {limits}, got {value!r}")
