"""The forward and the backward sweep over a graph.

JAX reverses each stretch of straight-line code, which is recomputed for the purpose. The forward
sweep saves only the results of branches and loops, and flags that are marked as `taped`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from .graph import Graph, Mask, Operation, mask
from .loops import Capacity, Cotangents, Loop, Tapes
from .zeros import keeping_zeros

# For the place of each saved operation: its results, and how often it ran if that is needed.
Saved: TypeAlias = dict[int, tuple[list[Any], Array | None]]


class Sweep:
    """Reverse mode for the `wanted` outputs of a graph, in its `varied` inputs."""

    def __init__(
        self, graph: Graph, varied: Mask, wanted: Mask, capacity: Capacity, is_body: bool = False
    ) -> None:
        self.graph, self._capacity = graph, capacity
        self._active = graph.varied(varied) & graph.useful(wanted)
        self._loops: dict[int, Loop] = {}
        for place, operation in enumerate(graph.operations):
            if operation.loop is not None and self._is_active(operation):
                operands, results = self._masks(operation)
                inputs, outputs = (
                    operation.loop.varied(operands)[0],
                    operation.loop.useful(results)[1],
                )
                body = Sweep(operation.loop.body, inputs, outputs, capacity, True)
                self._loops[place] = Loop(operation.loop, body, capacity, is_body)

    def active_inputs(self) -> Mask:
        return mask(self.graph.inputs, self._active)

    def active_outputs(self) -> Mask:
        return mask(self.graph.outputs, self._active)

    def tapes(self) -> Tapes:
        """Empty tapes. Those that `backward` returns can be used again, which saves clearing them."""
        return {place: loop.tape() for place, loop in self._loops.items()}

    def forward(self, args: Sequence[Any], tapes: Tapes) -> tuple[list[Any], Saved, Tapes]:
        values, saved, tapes = self.graph.start(args), {}, dict(tapes)
        for place, operation in enumerate(self.graph.operations):
            operands, count = [values[i] for i in operation.inputs], None
            if place in self._loops:
                results, count, tapes[place] = self._loops[place].forward(operands, tapes[place])
            else:
                results = operation.apply(operands)
            if operation.is_saved:
                saved[place] = results, count
            values.update(zip(operation.outputs, results, strict=True))
        return [values[i] for i in self.graph.outputs], saved, tapes

    def backward(
        self, args: Sequence[Any], saved: Saved, cotangents: Cotangents, tapes: Tapes
    ) -> tuple[Cotangents, Tapes]:
        """The cotangent of each active input. None stands for zero."""
        values, tapes, totals = self.graph.start(args), dict(tapes), {}
        for place, (results, _) in saved.items():
            values.update(zip(self.graph.operations[place].outputs, results, strict=True))

        def add(numbers: Sequence[int], found: Cotangents) -> None:
            for i, x in zip(numbers, found, strict=True):
                if x is not None and i in self._active:
                    totals[i] = totals[i] + x if i in totals else x

        def total(i: int) -> Array | None:
            if i not in self._active:
                return None
            return totals[i] if i in totals else jnp.zeros_like(values[i])

        def control(place: int, after: Cotangents) -> Cotangents:
            operation = self.graph.operations[place]
            operands = [values[i] for i in operation.inputs]
            if place not in self._loops:
                return self._branch(operation, operands, after)
            loop, count = self._loops[place], saved[place][1]
            before, tapes[place] = loop.backward(operands, count, after, tapes[place])
            return before

        steps = []
        for is_control, group in itertools.groupby(
            self._to_reverse(), lambda x: x[1].is_control_flow
        ):
            if is_control:
                steps += [(x.inputs, x.outputs, functools.partial(control, p)) for p, x in group]
            else:
                steps.append(self._stretch(list(group), values))
        add(self.graph.outputs, cotangents)
        for inputs, outputs, back in reversed(steps):
            add(inputs, back([total(i) for i in outputs]))
        return [total(i) for i in self.graph.inputs], tapes

    def _is_active(self, operation: Operation) -> bool:
        return not self._active.isdisjoint(operation.outputs)

    def _masks(self, operation: Operation) -> tuple[Mask, Mask]:
        return mask(operation.inputs, self._active), mask(operation.outputs, self._active)

    def _to_reverse(self) -> list[tuple[int, Operation]]:
        """Each operation with its place, but for those whose saved results are all that matters."""
        numbered = enumerate(self.graph.operations)
        return [(p, x) for p, x in numbered if not x.is_saved or self._is_active(x)]

    def _stretch(
        self, numbered: list[tuple[int, Operation]], values: dict[int, Any]
    ) -> tuple[list[int], list[int], Callable[[Cotangents], Cotangents]]:
        """Recompute straight-line code into `values`. Gives its active ends, and its pullback."""
        operations, later = [x for _, x in numbered], self.graph.operations[numbered[-1][0] + 1 :]
        made = {i for x in operations for i in x.outputs}
        read = {i for x in operations if self._is_active(x) for i in x.inputs}
        kept = made & {*self.graph.outputs, *(i for x in later for i in x.inputs)}
        inputs, outputs = sorted(read & self._active - made), sorted(kept & self._active)

        def run(*args: Array) -> tuple[list[Array], dict[int, Any]]:
            local = values | dict(zip(inputs, args, strict=True))
            for x in operations:
                operands = [local[i] for i in x.inputs]
                if not self._is_active(x) and not self._active.isdisjoint(x.inputs):
                    operands = lax.stop_gradient(operands)
                local.update(zip(x.outputs, x.apply(operands), strict=True))
            return [local[i] for i in outputs], {i: local[i] for i in kept}

        _, pullback, found = jax.vjp(run, *(values[i] for i in inputs), has_aux=True)
        values.update(found)
        return inputs, outputs, lambda cotangents: list(keeping_zeros(pullback, cotangents))

    def _branch(self, operation: Operation, operands: list[Any], after: Cotangents) -> Cotangents:
        varied, wanted = self._masks(operation)

        def reverse(graph: Graph, args: list[Any], after: Cotangents) -> Cotangents:
            sweep = Sweep(graph, varied[1:], wanted, self._capacity)
            _, saved, tapes = sweep.forward(args, sweep.tapes())
            found = sweep.backward(args, saved, after, tapes)[0]
            return [
                None if not keep else jnp.zeros_like(arg) if x is None else x
                for x, arg, keep in zip(found, args, varied[1:], strict=True)
            ]

        branches = [functools.partial(reverse, graph) for graph in operation.branches]
        return [None, *lax.switch(operands[0], branches, operands[1:], after)]


class Adjoint:
    """Reverse mode for a function of a pytree, in its `chosen` leaves.

    `wanted` says which leaves of the result will be given cotangents. By default all will.
    """

    def __init__(
        self,
        f: Callable[[Any], Any],
        like: Any,
        chosen: Sequence[bool],
        capacity: Capacity,
        wanted: Sequence[bool] | None = None,
    ) -> None:
        graph, self.shapes = Graph.trace(f, like)
        wanted = [True] * len(graph.outputs) if wanted is None else wanted
        self._chosen, self._sweep = chosen, Sweep(graph, tuple(chosen), tuple(wanted), capacity)

    def tapes(self) -> Tapes:
        return self._sweep.tapes()

    def __call__(
        self, tree: Any, cotangents: Cotangents, tapes: Tapes | None = None
    ) -> tuple[Any, list[Array], Tapes]:
        """The result, the cotangents of the chosen leaves, and tapes for another call."""
        args = jax.tree.leaves(tree)
        results, saved, tapes = self._sweep.forward(args, self.tapes() if tapes is None else tapes)
        found, tapes = self._sweep.backward(args, saved, cotangents, tapes)
        gradient = [
            jnp.zeros_like(arg) if x is None else x
            for x, arg, keep in zip(found, args, self._chosen, strict=True)
            if keep
        ]
        return jax.tree.structure(self.shapes).unflatten(results), gradient, tapes
