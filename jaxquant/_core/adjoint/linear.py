"""A derivative rule that has both modes.

A `custom_jvp` rule must be linear in its tangent, and `jax.grad` transposes it. So the rule binds a
primitive that computes the tangent in forward mode, and whose transpose is the adjoint.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..batching import in_whole_batches
from ..compiling import standard_promotion

Vector: TypeAlias = list[Any]
Map: TypeAlias = Callable[[Any, Vector], Vector]

_VECTORS_AT_ONCE = 24


class Jacobian(NamedTuple):
    """A linear map that depends on a point. Its functions may close over no traced value.

    Attributes:
        apply: Maps the point and a tangent to the change in the result.
        transpose: Maps the point and a cotangent, in which None is zero, to a gradient. Both this
            and `apply` must have derivatives in the point.
        tabulate: Computes the whole matrix at a point, and gives a function that applies it.
        break_even: From how many tangents at once `tabulate` is cheaper, and how many cotangents.
    """

    apply: Map
    transpose: Map
    tabulate: Callable[[Any], Callable[[Vector], Vector]] | None = None
    break_even: tuple[float, float] = (math.inf, math.inf)

    def __call__(self, point: Any, vector: Sequence[Array]) -> Vector:
        leaves, tree = jax.tree.flatten(point)
        with standard_promotion():
            jaxpr = jax.make_jaxpr(
                lambda leaves, vector: self.apply(tree.unflatten(leaves), vector)
            )(leaves, list(vector))
        return _linear.bind(*leaves, *vector, jaxpr=jaxpr, source=_Source(self, tree))


class _Source:
    """What a bound primitive was made from. JAX must not look inside it."""

    def __init__(self, jacobian: Jacobian, tree: Any) -> None:
        self.jacobian, self.tree = jacobian, tree

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        return list(operands[: self.tree.num_leaves]), list(operands[self.tree.num_leaves :])

    def __repr__(self) -> str:
        return "jacobian"


def transposed(f: Callable[[Vector], Vector], like: Vector, cotangents: Vector) -> Vector:
    """The transpose of a linear function of vectors `like` this one. None stands for zero."""

    def kept(vector: Vector) -> Vector:
        return [x for x, c in zip(f(vector), cotangents, strict=True) if c is not None]

    return jax.linear_transpose(kept, like)([c for c in cotangents if c is not None])[0]


def _run(*operands: Any, jaxpr: Any, source: _Source) -> Vector:
    return jaxpr_as_fun(jaxpr)(*operands)


@standard_promotion()
def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any, source: _Source) -> tuple:
    (point, vector), (moves, change) = source.split(primals), source.split(tangents)
    moved = [i for i, x in enumerate(moves) if not isinstance(x, ad.Zero)]

    def at(values: list[Array]) -> Vector:
        leaves = dict(enumerate(point)) | dict(zip(moved, values, strict=True))
        return source.jacobian.apply(source.tree.unflatten(list(leaves.values())), vector)

    def bind(vector: Vector) -> Vector:
        return _linear.bind(*point, *vector, jaxpr=jaxpr, source=source)

    parts = []
    if moved:
        result, part = jax.jvp(at, ([point[i] for i in moved],), ([moves[i] for i in moved],))
        parts.append(part)
    else:
        result = bind(vector)
    if not all(isinstance(x, ad.Zero) for x in change):
        parts.append(bind([ad.instantiate_zeros(x) for x in change]))
    return result, [functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True)]


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any, source: _Source) -> Vector:
    (point, vector), old = source.split(operands), source.jacobian
    given = [not isinstance(x, ad.Zero) for x in cotangents]
    if not any(given):
        return [None] * len(operands)
    inputs = source.split(jaxpr.in_avals)[1]
    like = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]

    def spread(vector: Vector) -> Vector:
        rest = iter(vector)
        return [next(rest) if keep else None for keep in given]

    def back_again(point: Any, vector: Vector) -> Vector:
        pairs = zip(vector, like, strict=True)
        found = old.apply(
            point, [jnp.zeros(y.shape, y.dtype) if x is None else x for x, y in pairs]
        )
        return [x for x, keep in zip(found, given, strict=True) if keep]

    def tabulate(point: Any) -> Callable[[Vector], Vector]:
        assert old.tabulate is not None
        table = old.tabulate(point)
        return lambda vector: transposed(table, like, spread(vector))

    new = Jacobian(
        lambda point, vector: old.transpose(point, spread(vector)),
        back_again,
        old.tabulate and tabulate,
        (old.break_even[1], old.break_even[0]),
    )
    found = new(source.tree.unflatten(point), [c for c in cotangents if not isinstance(c, ad.Zero)])
    pairs = zip(found, vector, strict=True)
    return [None] * len(point) + [x if ad.is_undefined_primal(v) else None for x, v in pairs]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Any, source: _Source) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (point, vector), (point_axes, vector_axes) = source.split(operands), source.split(axes)
    vector = [batching.bdim_at_front(*pair, size) for pair in zip(vector, vector_axes, strict=True)]
    point = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(point, point_axes, strict=True)
    ]
    old, varies = source.jacobian, [axis is not None for axis in point_axes]

    def each_point(f: Map) -> Map:
        # One at a time, since loops of different lengths would copy their tapes in every iteration.
        def mapped(point: Any, vector: Vector) -> Vector:
            leaves = jax.tree.leaves(point)

            def one(row: tuple[list[Any], Vector]) -> Vector:
                own = [x if y is None else y for x, y in zip(leaves, row[0], strict=True)]
                return f(source.tree.unflatten(own), row[1])

            rows = [x if keep else None for x, keep in zip(leaves, varies, strict=True)]
            return lax.map(one, (rows, vector))

        return mapped

    def each_vector(f: Map) -> Map:
        return lambda point, vector: _in_chunks(functools.partial(f, point), vector, size)

    each = each_point if any(varies) else each_vector
    new = Jacobian(each(old.apply), each(old.transpose))
    if (tabulate := old.tabulate) is not None and not any(varies):
        new = new._replace(
            tabulate=lambda point: jax.vmap(tabulate(point)),
            break_even=(old.break_even[0] / size, old.break_even[1] / size),
        )
        if size >= old.break_even[0]:
            with standard_promotion():
                found = jax.vmap(tabulate(source.tree.unflatten(point)))(vector)
            return found, [0] * len(found)
    found = new(source.tree.unflatten(point), vector)
    return found, [0] * len(found)


def _in_chunks(f: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`vmap(f)(rows)` for `size` rows, a few at a time."""
    if size <= _VECTORS_AT_ONCE:
        return jax.vmap(f)(rows)
    chunk = math.ceil(size / math.ceil(size / _VECTORS_AT_ONCE))
    padded = in_whole_batches(size, chunk)
    found = lax.map(lambda i: f(jax.tree.map(lambda x: x[i], rows)), padded, batch_size=chunk)
    return jax.tree.map(lambda x: x[:size], found)


_linear = Primitive("jaxquant_jacobian")
_linear.multiple_results = True
_linear.def_impl(_run)
_linear.def_effectful_abstract_eval(lambda *_, jaxpr, source: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_linear, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
# Later JAX asks for a rule to expand any primitive whose jaxpr holds high-level ones. Expanding this
# one would lose its transpose, and its lowering sees to what is inside.
_linear.is_high = lambda *avals, **params: False
