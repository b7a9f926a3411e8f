"""Reversing a loop whose length may be known only at run time.

Each iteration pushes onto a tape just those values that its reversal reads. The tape is a stack of
fixed size that forgets its oldest entries, and an inner loop keeps one stack through all iterations
of the loops around it. When a stack runs dry, the loop is run again from a checkpoint. So memory is
fixed, and a loop costs one more forward pass once it outgrows its tape.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from .graph import Graph, Repeat

if TYPE_CHECKING:
    from .sweep import Sweep

Cotangents: TypeAlias = Sequence[Array | None]
Tapes: TypeAlias = dict[int, "Tape"]

_FEWEST, _MOST_CHECKPOINTS = 2, 32


class Capacity(NamedTuple):
    """The most iterations and bytes on the tape of one loop. Checkpoints add a quarter of the bytes."""

    iterations: int
    memory: int


class Tape(NamedTuple):
    """The `held` entries below `top` are intact. `inner` has the tapes of the loop's body."""

    top: Array
    held: Array
    entries: list[Array]
    checkpoints: list[Array]
    inner: Tapes


class _Operands(NamedTuple):
    constants: list[Any]
    carry: list[Any]
    stacked: list[Any]


class Loop:
    """The forward and the backward sweep over one loop, given those over its body."""

    def __init__(self, loop: Repeat, body: "Sweep", capacity: Capacity, is_inner: bool) -> None:
        self._loop, self._body, self._is_inner, graph = loop, body, is_inner, loop.body
        args, tapes = graph.like(graph.inputs), jax.eval_shape(body.tapes)
        start, stop = loop.constants, loop.constants + loop.carry
        self._carry = args[start:stop]
        ins, outs = body.active_inputs(), body.active_outputs()
        self._moves = [a or b for a, b in zip(ins[start:stop], outs[: loop.carry], strict=True)]
        after = _where(self._moves + list(outs[loop.carry :]), graph.like(graph.outputs))
        pushing, (_, saved, _) = Graph.trace(body.forward, args, tapes)

        def back(past: tuple, fixed: tuple, after: Cotangents, tapes: Tapes) -> Any:
            (carry, saved), (constants, slices) = past, fixed
            return body.backward([*constants, *carry, *slices], saved, after, tapes)

        past = self._carry, saved
        self._back, self._before = Graph.trace(
            back, past, (args[:start], args[stop:]), after, tapes
        )
        self._is_taped = self._back.reads()[: len(jax.tree.leaves(past))]
        self._entry = _kept(self._is_taped, jax.tree.leaves(past))
        self._is_rerun = self._behind_the_tape(pushing)
        self._checkpoint = _kept(self._is_rerun, self._carry)
        most = loop.most if loop.length is None else loop.length
        longest = math.inf if most is None else max(most, 1)
        fitting = max(capacity.memory // _bytes(self._entry), _FEWEST)
        self._size = int(min(capacity.iterations, longest, fitting))
        fitting = max(capacity.memory // 4 // _bytes(self._checkpoint), _FEWEST)
        self._checkpoints = 0 if self._size >= longest else min(_MOST_CHECKPOINTS, fitting)

    def tape(self) -> Tape:
        entries = [jnp.zeros((self._size, *x.shape), x.dtype) for x in self._entry]
        checkpoints = [jnp.zeros((self._checkpoints, *x.shape), x.dtype) for x in self._checkpoint]
        return Tape(_zero(), _zero(), entries, checkpoints, self._body.tapes())

    def forward(self, operands: list[Any], tape: Tape) -> tuple[list[Any], Array, Tape]:
        """The loop's results, and its number of iterations."""
        loop, split = self._loop, self._split(operands)
        slices = loop.body.like(loop.body.outputs[loop.carry :])
        stacks = [jnp.zeros((loop.length, *x.shape), x.dtype) for x in slices]

        def goes_on(i: Array, carry: list[Any]) -> Array:
            if loop.test is None:
                assert loop.length is not None
                return i < loop.length
            return loop.test.run([*split.constants, *carry][-len(loop.test.inputs) :])[0]

        count, carry, stacks, tape = self._advance(
            split, _zero(), split.carry, stacks, tape, goes_on, [True] * loop.carry
        )
        return [*carry, *stacks], count, tape

    def backward(
        self, operands: list[Any], count: Any, after: Cotangents, tape: Tape
    ) -> tuple[Cotangents, Tape]:
        loop, split, active = self._loop, self._split(operands), self._body.active_inputs()
        start, stop = loop.constants, loop.constants + loop.carry
        carry = [
            None if not moves else jnp.zeros(like.shape, like.dtype) if x is None else x
            for x, like, moves in zip(after, self._carry, self._moves, strict=False)
        ]
        totals = (
            jax.tree.map(jnp.zeros_like, _where(active[:start], split.constants)),
            carry,
            jax.tree.map(jnp.zeros_like, _where(active[stop:], split.stacked)),
        )
        outputs = self._body.active_outputs()[loop.carry :]
        stacks = _where(outputs, after[loop.carry :])

        def unwind(left: Any, last: Any, totals: tuple, tape: Tape) -> tuple[tuple, Tape]:
            def pop(inner: tuple) -> tuple:
                i, top, totals, tapes = inner
                top = jnp.where(top == 0, self._size, top) - 1
                entry = [_row(x, top) for x in tape.entries]
                return i - 1, top, *self._reverse(split, i - 1, entry, stacks, totals, tapes)

            first = _zero() + left, tape.top, totals, tape.inner
            _, top, totals, inner = lax.while_loop(lambda x: x[0] > last, pop, first)
            return totals, tape._replace(top=top, held=tape.held - (left - last), inner=inner)

        def empty_tape(state: tuple) -> tuple:
            left, known, totals, tape = state
            if self._checkpoints or self._is_inner:
                known, tape = self._refill(split, count, left, known, tape)
            last = left - jnp.minimum(left, tape.held)
            return last, known, *unwind(left, last, totals, tape)

        if loop.length == self._size:
            # The tape holds the whole loop or none of it, so every count can stay static.
            tape = self._rerun_if_dry(split, tape) if self._is_inner else tape
            totals, tape = unwind(self._size, 0, totals, tape)
        else:
            first = count, _zero(), totals, tape
            _, _, totals, tape = lax.while_loop(lambda x: x[0] > 0, empty_tape, first)
        return [x for part in totals for x in part], tape

    def _behind_the_tape(self, pushing: Graph) -> list[bool]:
        """The parts of the carry on which the entries of this tape, or of those inside it, depend."""
        loop = self._loop
        start, stop = loop.constants, loop.constants + loop.carry
        needed, saved = list(self._is_taped[: loop.carry]), self._is_taped[loop.carry :]
        rest = (False,) * (len(loop.body.outputs) - loop.carry) + saved
        rest += (True,) * (len(pushing.outputs) - loop.carry - len(rest))
        while True:
            found = pushing.needs((*needed, *rest))[start:stop]
            more = [a or b for a, b in zip(needed, found, strict=True)]
            if more == needed:
                return needed
            needed = more

    def _split(self, operands: list[Any]) -> _Operands:
        start, stop = self._loop.constants, self._loop.constants + self._loop.carry
        return _Operands(operands[:start], operands[start:stop], operands[stop:])

    def _place(self, i: Array) -> Array:
        """Where iteration i finds its slices."""
        return (self._loop.length or 0) - 1 - i if self._loop.reverse else i

    def _advance(
        self,
        split: _Operands,
        first: Array,
        carry: list[Any],
        stacks: list[Array],
        tape: Tape,
        goes_on: Callable[[Array, list[Any]], Array],
        advances: Sequence[bool],
    ) -> tuple[Array, list[Any], list[Array], Tape]:
        """Run from iteration `first`, and push each. Only the carry that `advances` is updated."""

        def push(state: tuple) -> tuple:
            i, carry, stacks, top, entries, tapes = state
            slices = [_row(x, self._place(i)) for x in split.stacked]
            results, saved, tapes = self._body.forward([*split.constants, *carry, *slices], tapes)
            entry = _kept(self._is_taped, jax.tree.leaves((carry, saved)))
            entries = [_with_row(x, top, row) for x, row in zip(entries, entry, strict=True)]
            rows = results[len(carry) :]
            stacks = [_with_row(x, self._place(i), y) for x, y in zip(stacks, rows, strict=False)]
            top = jnp.where(top + 1 == self._size, 0, top + 1)
            parts = zip(advances, results, carry, strict=False)
            carry = [new if moves else old for moves, new, old in parts]
            return i + 1, carry, stacks, top, entries, tapes

        carry = [
            lax.convert_element_type(x, y.dtype) for x, y in zip(carry, self._carry, strict=True)
        ]
        start = first, carry, stacks, tape.top, tape.entries, tape.inner
        i, carry, stacks, top, entries, inner = lax.while_loop(
            lambda x: goes_on(*x[:2]), push, start
        )
        held = jnp.minimum(tape.held + (i - first), self._size)
        return i, carry, stacks, Tape(top, held, entries, tape.checkpoints, inner)

    def _rerun(
        self, split: _Operands, kept: list[Any], first: Array, end: Any, tape: Tape
    ) -> tuple[list[Any], Tape]:
        """Push the iterations from `first` to `end`, given the part of the carry that is `kept`."""
        rest, pairs = iter(kept), zip(self._is_rerun, self._carry, strict=True)
        carry = [next(rest) if keep else jnp.zeros(x.shape, x.dtype) for keep, x in pairs]
        _, carry, _, tape = self._advance(
            split, first, carry, [], tape, lambda i, _: i < end, self._is_rerun
        )
        return carry, tape

    def _rerun_if_dry(self, split: _Operands, tape: Tape) -> Tape:
        def whole(_: Array, tape: Tape) -> Tape:
            kept = _kept(self._is_rerun, split.carry)
            return self._rerun(split, kept, _zero(), self._size, tape)[1]

        return lax.fori_loop(0, jnp.where(tape.held == 0, 1, 0), whole, tape)

    def _refill(
        self, split: _Operands, count: Array, left: Array, known: Array, tape: Tape
    ) -> tuple[Array, Tape]:
        """If the tape is dry, push the iterations just before `left` again.

        `known` counts the legs whose start is known. Checkpoint j is the end of leg j.
        """
        stride = self._size * -(-count // (self._size * max(self._checkpoints, 1)))
        last = (left - 1) // stride
        first = jnp.clip(known - 1, 0, last)

        def leg(j: Array, tape: Tape) -> Tape:
            kept = _kept(self._is_rerun, split.carry)
            if self._checkpoints:
                pairs = zip(kept, tape.checkpoints, strict=True)
                kept = [jnp.where(j == 0, x, _row(stored, j - 1)) for x, stored in pairs]
            end = jnp.minimum((j + 1) * stride, left)
            carry, tape = self._rerun(split, kept, j * stride, end, tape)
            if not self._checkpoints:
                return tape
            pairs = zip(tape.checkpoints, _kept(self._is_rerun, carry), strict=True)
            return tape._replace(checkpoints=[_with_row(x, j, row) for x, row in pairs])

        is_dry = tape.held == 0
        tape = lax.fori_loop(first, jnp.where(is_dry, last + 1, first), leg, tape)
        return jnp.where(is_dry, jnp.maximum(known, last + 1), known), tape

    def _reverse(
        self,
        split: _Operands,
        i: Array,
        entry: list[Array],
        stacks: Cotangents,
        totals: tuple,
        tapes: Tapes,
    ) -> tuple[tuple, Tapes]:
        """Take the cotangents of the constants, the carry and the slices back through iteration i."""
        (constants, carry, stacked), rows, place = totals, iter(entry), self._place(i)
        past = [next(rows) if is_taped else None for is_taped in self._is_taped]
        slices, after = jax.tree.map(lambda x: _row(x, place), (split.stacked, list(stacks)))
        found = self._back.run(
            past + jax.tree.leaves((split.constants, slices, carry, after, tapes))
        )
        before, tapes = jax.tree.structure(self._before).unflatten(found)
        start, stop = len(constants), len(constants) + len(carry)
        carry = [
            None if old is None else jnp.zeros_like(old) if new is None else new
            for old, new in zip(carry, before[start:stop], strict=True)
        ]
        constants = jax.tree.map(jnp.add, constants, before[:start])
        stacked = jax.tree.map(lambda x, row: _with_row(x, place, row), stacked, before[stop:])
        return (constants, carry, stacked), tapes


def _zero() -> Array:
    return jnp.zeros((), int)


def _row(x: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _with_row(x: Array, i: Array, row: Any) -> Array:
    return lax.dynamic_update_index_in_dim(x, row, i, 0, allow_negative_indices=False)


def _kept(chosen: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [x for x, keep in zip(values, chosen, strict=True) if keep]


def _where(chosen: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [x if keep else None for x, keep in zip(values, chosen, strict=True)]


def _bytes(shapes: Sequence[Any]) -> int:
    return max(sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes), 1)
