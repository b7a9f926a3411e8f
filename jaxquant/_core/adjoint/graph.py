"""A traced function as a flat list of operations, and how derivatives flow through it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

Mask: TypeAlias = tuple[bool, ...]

_CALLS = {"jit", "remat2"}
_FLAT = {"stop_gradient", "floor", "ceil", "round", "sign", "bitcast_convert_type"}


class Repeat(NamedTuple):
    """A `while` or a `scan`. Its operands are constants, then the carry, then stacked slices.

    `body` maps those to the new carry and a slice of each stacked result, and `test` maps the
    last of them to a flag. A `while` is known to end within `most` iterations, if that is given.
    """

    body: "Graph"
    constants: int
    carry: int
    test: "Graph | None" = None
    length: int | None = None
    reverse: bool = False
    most: int | None = None

    @staticmethod
    def of_scan(equation: Any) -> "Repeat":
        p = equation.params
        # JAX 0.10 counts the operands of each kind, and later versions list them.
        counts = [len(x) for x in p["ft_in"].unpack()] if "ft_in" in p else None
        constants, carry = counts[:2] if counts else (p["num_consts"], p["num_carry"])
        return Repeat(Graph(p["jaxpr"]), constants, carry, None, p["length"], p["reverse"])

    @staticmethod
    def of_while(equation: Any) -> "Repeat":
        p = equation.params
        body, test = Graph(p["body_jaxpr"]), Graph(p["cond_jaxpr"])
        first, second = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        like = test.like(test.inputs[:first]) + body.like(body.inputs)
        most = _bound(test, body, equation.invars[second:])

        def goes_on(args: list[Any]) -> Any:
            return test.run(args[:first] + args[second:])[0]

        def step(args: list[Any]) -> list[Any]:
            # Under `vmap` each element has its own flag, and stands still once that is false.
            flags, carry = goes_on(args), body.run(args[first:])
            return [
                jnp.where(flags.reshape(flags.shape + (1,) * (old.ndim - flags.ndim)), new, old)
                for old, new in zip(args[second:], carry, strict=True)
            ]

        if test.like(test.outputs)[0].shape:
            whole = Graph.trace(step, like)[0]
        else:
            whole = body
            whole.inputs = tuple(map(whole._new, like[:first])) + whole.inputs
        any_flag = Graph.trace(lambda args: goes_on(args).any(), like)[0]
        return Repeat(whole, second, len(like) - second, any_flag, most=most)

    def varied(self, operands: Mask) -> tuple[Mask, Mask]:
        """The inputs and the outputs of the body that vary in some iteration."""
        inputs, start = list(operands), self.constants
        while True:
            outputs = self.body.varied_outputs(tuple(inputs))
            carry = _either(inputs[start : start + self.carry], outputs[: self.carry])
            if list(carry) == inputs[start : start + self.carry]:
                return tuple(inputs), carry + outputs[self.carry :]
            inputs[start : start + self.carry] = carry

    def useful(self, results: Mask) -> tuple[Mask, Mask]:
        """The inputs and the outputs of the body through which these results have a derivative."""
        outputs, start = results, self.constants
        while True:
            inputs = self.body.useful_inputs(outputs)
            carry = _either(inputs[start : start + self.carry], outputs[: self.carry])
            if carry == outputs[: self.carry]:
                return inputs[:start] + carry + inputs[start + self.carry :], outputs
            outputs = carry + outputs[self.carry :]


class Operation(NamedTuple):
    """One primitive, on values that are known by their numbers in a `Graph`."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    loop: Repeat | None
    branches: tuple["Graph", ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def is_control_flow(self) -> bool:
        return self.loop is not None or bool(self.branches)

    @property
    def is_saved(self) -> bool:
        """Whether the backward sweep reads its results, and does not compute them again."""
        is_flag = self.name == "name" and self.equation.outvars[0].aval.dtype == bool
        return self.is_control_flow or is_flag

    def apply(self, operands: Sequence[Any]) -> list[Any]:
        primitive = self.equation.primitive
        # A loop's first operands may have been computed for it outside, which JAX does not expect.
        operands = operands[len(operands) - len(self.equation.invars) :]
        with self.equation.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(self.equation.params))
        return list(result) if primitive.multiple_results else [result]

    def varied(self, operands: Mask) -> Mask:
        """Which results have a derivative, if these operands do."""
        if self.loop is not None:
            return self.loop.varied(operands)[1]
        if self.branches:
            return _either(*(branch.varied_outputs(operands[1:]) for branch in self.branches))
        return (self.name not in _FLAT,) * len(self.outputs)

    def useful(self, results: Mask) -> Mask:
        """Which operands these results have a derivative in."""
        if self.loop is not None:
            return self.loop.useful(results)[0]
        if self.branches:
            return (False, *_either(*(branch.useful_inputs(results) for branch in self.branches)))
        return (self.name not in _FLAT,) * len(self.inputs)


class Graph:
    """A jaxpr with its calls inlined, less all that its outputs do not need."""

    def __init__(self, jaxpr: Any) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.inputs = tuple(self._new(variable.aval) for variable in jaxpr.jaxpr.invars)
        self.outputs = self._inline(jaxpr, self.inputs)
        self._flows: dict[tuple[bool, Mask], set[int]] = {}
        self._prune()

    @staticmethod
    def trace(f: Callable[..., Any], *args: Any) -> tuple["Graph", Any]:
        """The graph from the leaves of `args` to those of the result, and the result's shapes."""
        jaxpr, shapes = jax.make_jaxpr(f, return_shape=True)(*args)
        return Graph(jaxpr), shapes

    def start(self, args: Sequence[Any]) -> dict[int, Any]:
        return self.constants | dict(zip(self.inputs, args, strict=True))

    def run(self, args: Sequence[Any]) -> list[Any]:
        """The outputs. An input that is not read may be None."""
        values = self.start(args)
        for operation in self.operations:
            results = operation.apply([values[i] for i in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))
        return [values[i] for i in self.outputs]

    def reads(self) -> Mask:
        return mask(self.inputs, self._needed)

    def needs(self, outputs: Mask) -> Mask:
        """The inputs that these outputs read."""
        wanted = (i for i, keep in zip(self.outputs, outputs, strict=True) if keep)
        return mask(self.inputs, self._behind(wanted)[0])

    def like(self, values: Iterable[int]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(self.types[i].shape, self.types[i].dtype) for i in values]

    def varied(self, inputs: Mask) -> set[int]:
        """The values that have a derivative in these inputs."""
        if (True, inputs) not in self._flows:
            found = self._inexact(self.inputs, inputs)
            for each in self.operations:
                if not found.isdisjoint(each.inputs):
                    found |= self._inexact(each.outputs, each.varied(mask(each.inputs, found)))
            self._flows[True, inputs] = found
        return self._flows[True, inputs]

    def useful(self, outputs: Mask) -> set[int]:
        """The values in which these outputs have a derivative."""
        if (False, outputs) not in self._flows:
            found = self._inexact(self.outputs, outputs)
            for each in reversed(self.operations):
                if not found.isdisjoint(each.outputs):
                    found |= self._inexact(each.inputs, each.useful(mask(each.outputs, found)))
            self._flows[False, outputs] = found
        return self._flows[False, outputs]

    def varied_outputs(self, inputs: Mask) -> Mask:
        return mask(self.outputs, self.varied(inputs))

    def useful_inputs(self, outputs: Mask) -> Mask:
        return mask(self.inputs, self.useful(outputs))

    def _prune(self) -> None:
        self._needed, self.operations = self._behind(self.outputs)

    def _behind(self, values: Iterable[int]) -> tuple[set[int], list[Operation]]:
        """The values and the operations from which these values are computed."""
        needed, kept = set(values), []
        for operation in reversed(self.operations):
            if not needed.isdisjoint(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        return needed, kept[::-1]

    def _hoist(self, loop: Repeat, operands: tuple[int, ...]) -> tuple[Repeat, tuple[int, ...]]:
        """Move here what a loop computes from its constants, so that it is reversed only once.

        Broadcasts stay inside, where they cost nothing.
        """
        body = loop.body
        outer = dict(zip(body.inputs[: loop.constants], operands, strict=False))
        given, staying = set(outer), []
        outer |= {i: self._constant(body.types[i], x) for i, x in body.constants.items()}
        for each in body.operations:
            is_given = not given.isdisjoint(each.inputs)
            sizes = (sum(body.types[i].size for i in x) for x in (each.outputs, each.inputs))
            grows = is_given and next(sizes) > next(sizes)
            if each.is_control_flow or grows or not all(i in outer for i in each.inputs):
                staying.append(each)
                continue
            outer |= {i: self._new(body.types[i]) for i in each.outputs}
            inputs, outputs = (tuple(outer[i] for i in x) for x in (each.inputs, each.outputs))
            self.operations.append(each._replace(inputs=inputs, outputs=outputs))
            if is_given:
                given.update(each.outputs)
            else:
                staying.append(each)
        body.operations = staying
        body._prune()
        hoisted = tuple(sorted(given & body._needed - set(body.inputs)))
        body.inputs = hoisted + body.inputs
        operands = tuple(outer[i] for i in hoisted) + operands
        return loop._replace(constants=loop.constants + len(hoisted)), operands

    def _inexact(self, values: Sequence[int], chosen: Mask) -> set[int]:
        pairs = zip(values, chosen, strict=True)
        return {i for i, keep in pairs if keep and jnp.issubdtype(self.types[i].dtype, jnp.inexact)}

    def _new(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _constant(self, aval: Any, value: Any) -> int:
        self.constants[number := self._new(aval)] = value
        return number

    def _inline(self, closed: Any, inputs: Sequence[int]) -> tuple[int, ...]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = self._constant(variable.aval, value)

        def number(x: Any) -> int:
            return self._constant(x.aval, x.val) if isinstance(x, Literal) else numbers[x]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, tuple(map(number, equation.invars))
            if name in _CALLS:
                results = self._inline(equation.params["jaxpr"], operands)
            else:
                results = tuple(self._new(variable.aval) for variable in equation.outvars)
                repeat = {"while": Repeat.of_while, "scan": Repeat.of_scan}.get(name)
                loop = None
                if repeat is not None:
                    loop, operands = self._hoist(repeat(equation), operands)
                branches = tuple(map(Graph, equation.params["branches"])) if name == "cond" else ()
                self.operations.append(Operation(equation, operands, results, loop, branches))
            numbers.update(zip(equation.outvars, results, strict=True))
        return tuple(map(number, jaxpr.outvars))


def mask(values: Iterable[int], chosen: set[int]) -> Mask:
    return tuple(i in chosen for i in values)


def _bound(test: Graph, body: Graph, start: Sequence[Any]) -> int | None:
    """The n of a loop that counts its first carry up from 0, and tests `count < n and ...`."""
    if not start or not isinstance(start[0], Literal) or test.types[test.outputs[0]].shape:
        return None

    def made(graph: Graph, value: int, name: str) -> tuple[int, ...]:
        makers = (x.inputs for x in graph.operations if value in x.outputs and x.name == name)
        return next(makers, (-1, -1))

    def literal(value: Any) -> int | None:
        is_known = isinstance(value, int | np.integer | np.ndarray) and np.ndim(value) == 0
        return int(value) if is_known and np.asarray(value).dtype.kind == "i" else None

    counter, step = made(body, body.outputs[0], "add")
    tested, most = made(test, made(test, test.outputs[0], "and")[0], "lt")
    counts = literal(start[0].val) == 0 and literal(body.constants.get(step)) == 1
    is_same = counter == body.inputs[-len(start)] and tested == test.inputs[-len(start)]
    return literal(test.constants.get(most)) if counts and is_same else None


def _either(*masks: Sequence[bool]) -> Mask:
    return tuple(any(flags) for flags in zip(*masks, strict=True))
