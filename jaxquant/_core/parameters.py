"""Float parameters that declare their domains.

The one declaration drives the errors for concrete values, the NaN for traced ones, and the bounds
of a calibration.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .conversion import as_float, is_traced
from .descriptions import is_builtin, owner
from .display import as_table, module_repr, shown_fields
from .docstrings import show_field_types, with_arguments
from .domain import Domain, check_value

if TYPE_CHECKING:
    # Type checkers would take an abstract variable for a field, and misorder the arguments.
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar as AbstractVar


@jax.tree_util.register_static
class Count(int):
    """A whole number in a field that may also hold an array. It is static, so it can be a shape."""


def parameter(
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    default: Any = dataclasses.MISSING,
    vector: bool = False,
    calibrated: bool = True,
    percent_above: float | None = None,
    cash: bool | None = None,
    doc: str = "",
) -> Any:
    """Declare a float field of a model or product, and its domain.

    Args:
        above: A lower bound that the value may not equal.
        at_least: A lower bound that it may equal.
        below: An upper bound that it may not equal.
        at_most: An upper bound that it may equal.
        default: The value when the argument is left out. `None` makes the field optional.
        vector: The last axis is a list, such as dates or knots, and not a batch.
        calibrated: False for a field that `calibrate` leaves alone.
        percent_above: Warn that a larger magnitude was probably typed in percent.
        cash: Whether a product's field is an amount of cash, such as a rebate. `ForwardStart` leaves
            cash as it is, and reads prices as fractions of the spot at its start.
        doc: What the field means, with its unit. It goes into the class's docstring, with the domain.

    Returns:
        A dataclass field, which converts its argument to a float array. A value outside the domain
        raises a ValueError, or gives a price of NaN if it is traced. `calibrate` stays within it.
    """
    lower = next(x for x in (above, at_least, -math.inf) if x is not None)
    upper = next(x for x in (below, at_most, math.inf) if x is not None)
    closed = at_least is not None, at_most is not None
    domain = Domain(lower, upper, *closed, vector, calibrated, percent_above, default is None)
    return declare(dataclasses.replace(domain, cash=cash), default=default, doc=doc)


def declare(
    domain: Domain,
    prepare: Callable[[Any], Any] = lambda value: value,
    doc: str = "",
    **options: Any,
) -> Any:
    """A field in `domain`, whose argument goes through `prepare` before it becomes an array."""
    return eqx.field(
        converter=lambda value: _convert(prepare(value)),
        metadata={"domain": domain, "doc": doc},
        **options,
    )


def setting(doc: str = "", **options: Any) -> Any:
    """A static field. Type checkers let it follow a `parameter`, which they see as a default."""
    return eqx.field(static=True, metadata={"doc": doc}, **options)


def several(doc: str = "", **options: Any) -> Any:
    """A field that holds a tuple of modules, whose parameters count as the owner's."""
    return eqx.field(metadata={"several": True, "doc": doc}, **options)


def _convert(value: Any) -> Any:
    # A converter is not told its field's name, so what it cannot convert is left for `check`.
    if value is None or isinstance(value, AbstractChecked | Count):
        return value
    try:
        return as_float(value, "")
    except ValueError:
        return value


class AbstractChecked(eqx.Module):
    """A module whose `parameter` fields are checked when it is made from concrete values."""

    def constraints(self) -> dict[str, Any]:
        """The conditions between fields. Override it to add some.

        Returns:
            Whether each condition holds, by its statement: `{"low < high": self.low < self.high}`.
            One that fails raises a ValueError, or gives a price of NaN if the values are traced.
        """
        return {}

    def __check_init__(self) -> None:
        _check_module(self, warn=True)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = with_arguments(cls)
        # A user's `float` field also takes arrays, which a run-time type checker would then refuse.
        if is_builtin(cls):
            show_field_types(cls)

    def __repr__(self) -> str:
        return module_repr(self)

    def _repr_html_(self) -> str:
        rows = ((x.name, value, x.metadata.get("doc", "")) for x, value in shown_fields(self))
        return as_table(type(self).__name__, rows)


@functools.cache
def domains(cls: type) -> dict[str, Domain]:
    fields = dataclasses.fields(cls)
    return {f.name: f.metadata["domain"] for f in fields if "domain" in f.metadata}


def parts_in(module: Any, field: dataclasses.Field) -> dict[str, AbstractChecked]:
    """The modules that a field holds, by their names: none, one, or those of `several`."""
    value = getattr(module, field.name)
    if "several" in field.metadata:
        return {f"{field.name}.{i}": part for i, part in enumerate(value)}
    return {field.name: value} if isinstance(value, AbstractChecked) else {}


def parameters(module: Any, prefix: str = "") -> Iterator[tuple[str, Array, Domain]]:
    """Every declared array of a module and of its parts, under names such as `clock.kappa`."""
    declared = domains(type(module))
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        for name, part in parts_in(module, field).items():
            yield from parameters(part, f"{prefix}{name}.")
        if field.name in declared and not isinstance(value, AbstractChecked | Count | None):
            yield prefix + field.name, value, declared[field.name]


def values_of(module: Any) -> dict[str, Array]:
    return {name: value for name, value, _ in parameters(module)}


def replace(module: Any, values: dict[str, Any]) -> Any:
    """A copy of `module` with new values for some names from `parameters`, unchecked."""

    def part(whole: Any, name: str) -> Any:
        return whole[int(name)] if name.isdigit() else getattr(whole, name)

    def find(root: Any) -> list[Any]:
        return [functools.reduce(part, name.split("."), root) for name in values]

    return eqx.tree_at(find, module, list(values.values())) if values else module


def modules_in(module: Any) -> Iterator[AbstractChecked]:
    """The modules inside `module`, and then itself."""
    for field in dataclasses.fields(module):
        for part in parts_in(module, field).values():
            yield from modules_in(part)
    yield module


def is_valid(module: AbstractChecked) -> Array:
    """Whether each element of a module, which may be traced, would pass `check`."""
    valid = jnp.asarray(True)
    conditions = [ok for part in modules_in(module) for ok in part.constraints().values()]
    for _, value, domain in parameters(module):
        inside = domain.contains(jnp.asarray(value))
        conditions.append(inside.all(-1) if domain.vector else inside)
    for ok in conditions:
        valid, ok = jnp.broadcast_arrays(valid, ok)
        valid = valid & ok
    return valid


def check(module: AbstractChecked) -> None:
    """Raise for a bad concrete value, as can be left by `eqx.tree_at` or an optimiser's update."""
    for part in modules_in(module):
        _check_module(part, warn=False)


def batch_shape(module: Any) -> tuple[int, ...]:
    """The shape to which the fields of a module broadcast, leaving out the axis of a vector."""
    shapes = {
        name: np.shape(value)[: -1 if domain.vector else None]
        for name, value, domain in parameters(module)
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The fields of {type(module).__name__} do not broadcast together: {listed}"
        ) from None


def _check_module(module: AbstractChecked, warn: bool) -> None:
    cls = type(module)
    for name, domain in domains(cls).items():
        value, label = getattr(module, name), f"{cls.__name__}.{name}"
        if isinstance(value, AbstractChecked | Count) or (value is None and domain.optional):
            continue
        value = as_float(value, label)
        if domain.vector and (value.ndim == 0 or not (value.shape[-1] or domain.may_be_empty)):
            raise ValueError(f"{label} must be a list of numbers, got shape {value.shape}")
        check_value(label, value, domain, warn)
    batch_shape(module)
    if owner(cls, "constraints") is AbstractChecked or is_traced(module):
        return
    # On NumPy copies, plain arithmetic compiles nothing.
    host = jax.tree.map(np.asarray, module)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        broken = [text for text, ok in host.constraints().items() if not np.all(ok)]
    if broken:
        values = ", ".join(
            f"{name} = {np.array2string(np.asarray(value), threshold=8)}"
            for name, value, _ in parameters(host)
        )
        raise ValueError(f"{cls.__name__} needs {broken[0]}, but has {values}")
