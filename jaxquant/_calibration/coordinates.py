"""Unconstrained coordinates for a model's parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.conversion import as_float, is_traced
from .._core.host import namespace, on_device, on_host
from .._core.parameters import AbstractChecked, check, parameters, replace, values_of
from .._models.base import AbstractModel
from .._models.stochastic_volatility.clocks import AbstractClock

Fixed = Iterable[str] | Mapping[str, Any]
Bounds = Mapping[str, tuple[float | None, float | None]]

# A start on a bound moves this far inside, where its coordinate is finite and can move.
_MARGIN = 1e-4


def _finite(xp: Any, lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Which bounds exist, and the bounds with harmless values for those that do not."""
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    return below, above, xp.where(below, lower, 0.0), xp.where(above, upper, 1.0)


def _inward(x: Array, lower: Array, upper: Array) -> Array:
    xp = namespace(x, lower, upper)
    below, above, lower, upper = _finite(xp, lower, upper)
    share = xp.clip((x - lower) / xp.where(below & above, upper - lower, 1), _MARGIN, 1 - _MARGIN)
    room = xp.where(below, x - lower, upper - x)
    one_sided = xp.log(xp.where(room > 0, room, _MARGIN))
    logit = xp.log(share / (1 - share))
    return xp.where(below & above, logit, xp.where(below | above, one_sided, x))


def _outward(y: Array, lower: Array, upper: Array) -> Array:
    xp, is_feasible = namespace(y, lower, upper), lower <= upper
    below, above, lower, upper = _finite(xp, lower, upper)
    room = xp.exp(xp.where(below ^ above, y, 0.0))
    one_sided = xp.where(below, lower + room, upper - room)
    share = lax.logistic(y) if xp is jnp else 1 / (1 + np.exp(-y))
    between = lower + (upper - lower) * share
    x = xp.where(below & above, between, xp.where(below | above, one_sided, y))
    return x * xp.where(is_feasible, 1.0, xp.nan)


def _square_root_factors(module: Any, prefix: str = "") -> list[tuple[str, ...]]:
    has_factors = isinstance(module, AbstractModel | AbstractClock)
    factors = module.square_root_factors if has_factors else ()
    found = [tuple(prefix + name for name in factor) for factor in factors]
    for name, part in vars(module).items():
        if isinstance(part, AbstractChecked):
            found += _square_root_factors(part, f"{prefix}{name}.")
    return found


def _with_values(model: AbstractModel, given: Mapping[str, Any]) -> AbstractModel:
    old, new = values_of(model), {name: as_float(x, name) for name, x in given.items()}
    for name, value in new.items():
        if old[name].shape and not value.shape:
            new[name] = jnp.broadcast_to(value, old[name].shape)
        elif value.shape != old[name].shape:
            raise ValueError(
                f"fixed[{name!r}] needs the shape {old[name].shape}, not {value.shape}"
            )
    model = replace(model, new)
    check(model)
    return model


def _check_feller(model: AbstractModel, factor: tuple[str, ...]) -> None:
    values = [values_of(model)[name] for name in factor]
    if not is_traced(values):
        kappa, theta, sigma = map(np.asarray, values)
        if np.any(sigma**2 > 2 * kappa * theta * (1 + 1e-12)):
            raise ValueError(f"{', '.join(factor)} are fixed, and break the Feller condition")


class Coordinates(eqx.Module):
    """A map from all of R^n onto the models that `calibrate` may choose.

    The bounds are data, so that changing them compiles nothing. `limits` has a row of lower and a
    row of upper ones, and `sides` counts the bounds of each coordinate. Given NumPy arrays, the
    methods work in NumPy.
    """

    template: AbstractModel
    limits: Any
    sides: Any
    free: tuple[str, ...] = eqx.field(static=True)
    feller: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(
        self, model: AbstractModel, fixed: Fixed, bounds: Bounds | None, feller: bool
    ) -> None:
        title = type(model).__name__
        declared = {name: domain for name, _, domain in parameters(model)}
        held, bounds = [fixed] if isinstance(fixed, str) else list(fixed), bounds or {}
        if not isinstance(fixed, Mapping):
            # The name of a part, such as a curve, stands for all its fields.
            parts = {x: [name for name in declared if name.startswith(f"{x}.")] for x in held}
            held = [name for x in held for name in parts[x] or [x]]
        for verb, names in ("fix", held), ("bound", bounds):
            for name in names:
                if name not in declared:
                    raise ValueError(
                        f"Cannot {verb} {name!r}: the parameters of {title} are "
                        f"{', '.join(declared)}"
                    )
        if isinstance(fixed, Mapping):
            model = _with_values(model, fixed)  # pyright: ignore[reportArgumentType]
        self.template = model
        self.free = tuple(n for n, d in declared.items() if d.calibrated and n not in held)
        feller = feller or model._needs_feller
        self.feller = tuple(_square_root_factors(model)) if feller else ()
        if feller and not self.feller:
            raise ValueError(f"{title} has no Feller condition to impose")
        if not self.free:
            raise ValueError(f"Every parameter of {title} is fixed")
        for factor in self.feller:
            if not model._needs_feller and set(factor).isdisjoint(self.free):
                _check_feller(model, factor)
        limits = {name: (declared[name].lower, declared[name].upper) for name in self.free}
        usual = {name: pair for name, *pair in model._usual_bounds if name in limits}
        for name, pair in {**usual, **bounds}.items():
            if name not in limits:
                raise ValueError(f"Cannot bound {name!r}, which is not being fitted")
            if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] must be (lower, upper), got {pair!r}")
            lower = limits[name][0] if pair[0] is None else max(pair[0], limits[name][0])
            upper = limits[name][1] if pair[1] is None else min(pair[1], limits[name][1])
            if not lower < upper:
                raise ValueError(
                    f"bounds[{name!r}] = {pair!r} leaves no room in the domain {declared[name]}. "
                    "To hold a parameter at one value, use `fixed`."
                )
            limits[name] = lower, upper
        values = values_of(model)
        sizes = [values[name].size for name in self.free]
        self.limits = np.repeat(np.array(list(limits.values()), float), sizes, 0).T
        is_bounded = np.isfinite(self.limits)
        for name, factor in self._carriers:
            if factor in self.feller:
                is_bounded[int(name == factor[2]), self._places[name]] = True
        self.sides = is_bounded.sum(0, float)

    # Properties, since equinox takes longer to bind a method than these take to run.
    @property
    def _places(self) -> dict[str, slice]:
        values = values_of(self.template)
        ends = np.cumsum([0, *(values[name].size for name in self.free)]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.free)}

    @property
    def _carriers(self) -> list[tuple[str, tuple[str, ...]]]:
        """In order, each parameter that bears a condition on several: the last free one of them."""
        last = {
            factor: next((n for n in reversed(self.free) if n in factor), None)
            for factor in self.feller + self.template._correlation_discs
        }
        return [(name, factor) for name in self.free for factor in last if last[factor] == name]

    def _bounds(self, xp: Any, name: str, values: dict[str, Array]) -> tuple[Array, Array]:
        """The bounds of a carrier, given the parameters that come before it."""
        limits = xp.asarray(self.limits)[:, self._places[name]]
        lower, upper = limits.reshape(2, *values[name].shape)
        for factor in (factor for each, factor in self._carriers if each == name):
            if factor in self.template._correlation_discs:
                others = sum(xp.asarray(values[n]) ** 2 for n in factor if n != name)
                room = xp.sqrt(xp.maximum(1 - others, 1e-16))
                lower, upper = xp.maximum(lower, -room), xp.minimum(upper, room)
                continue
            kappa, theta, sigma = (xp.asarray(values[n]) for n in factor)
            if name == factor[2]:
                upper = xp.minimum(upper, xp.sqrt(2 * kappa * theta))
            else:
                lower = xp.maximum(lower, sigma**2 / (2 * (kappa if name == factor[1] else theta)))
        return lower, upper

    def _split(self, flat: Array) -> dict[str, Array]:
        values = values_of(self.template)
        return {n: flat[place].reshape(values[n].shape) for n, place in self._places.items()}

    def encode(self, model: AbstractModel) -> Array:
        xp: Any = jnp if is_traced((self, model)) else np
        given, limits = flatten(model, self.free), xp.asarray(self.limits)
        with np.errstate(all="ignore"):
            y = _inward(xp.asarray(given), *limits)
            if not self._carriers:
                return y
            given, pieces = self._split(given), self._split(y)
            values = values_of(self.template) | self._split(_outward(y, *limits))
            for name, _ in self._carriers:
                bounds = self._bounds(xp, name, values)
                pieces[name] = _inward(given[name], *bounds)
                values[name] = _outward(pieces[name], *bounds)
        return xp.concatenate([xp.ravel(piece) for piece in pieces.values()])

    def values(self, y: Array) -> dict[str, Array]:
        """Each free parameter."""
        if np.shape(y) != np.shape(self.sides):
            raise ValueError(f"y must have shape {np.shape(self.sides)}, got {np.shape(y)}")
        xp = jnp if is_traced(self) else namespace(y)
        with np.errstate(all="ignore"):
            values = values_of(self.template) | self._split(_outward(y, *xp.asarray(self.limits)))
            for name, _ in self._carriers:
                values[name] = _outward(self._split(y)[name], *self._bounds(xp, name, values))
        return {name: values[name] for name in self.free}

    def decode(self, y: Array) -> AbstractModel:
        return replace(self.template, on_device(self.values(y)))


def flatten(model: AbstractModel, free: tuple[str, ...]) -> Array:
    """The free parameters themselves, in the order of their coordinates."""
    values = values_of(model)
    chosen = on_host([values[name] for name in free])
    return namespace(*chosen).concatenate([value.ravel() for value in chosen])


def gap(sides: Array, y: Array) -> Array:
    """About how far each parameter is from the bound that lies in the direction of its sign."""
    return jnp.where((sides == 2) | ((sides == 1) & (y < 0)), jnp.exp(-abs(y)), 1.0)


def spread(sides: Array, y: Array) -> Array:
    """The size of a large but plausible move in each coordinate."""
    xp = namespace(y)
    return xp.where(sides == 0, 1.5 * xp.maximum(abs(y), 0.2), 1.0)
