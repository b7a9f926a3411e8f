"""Derivatives of a simulation in many inputs.

The adjoint takes one block of paths at a time, forwards and then backwards, and adds up the blocks'
gradients. So its memory is that of one block's tapes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from ..._core.adjoint.graph import Mask
from ..._core.adjoint.linear import Jacobian, Vector, transposed
from ..._core.adjoint.loops import Capacity
from ..._core.adjoint.mode import by_mode
from ..._core.adjoint.sweep import Adjoint
from ..._core.backend import is_cpu
from ..._core.compiling import standard_promotion
from ..._core.derivatives import select
from ..._core.modes import ADJOINT_COST, along, in_reverse
from ..results import Estimate
from .blocks import sum_over_blocks
from .layout import layout
from .payoffs import Payoffs
from .simulation import Simulation


def _capacity() -> Capacity:
    """An accelerator's blocks are larger."""
    return Capacity(iterations=1024, memory=2**28 if is_cpu() else 2**30)


class Sweeps(NamedTuple):
    """A simulation as a function of a point, and the leaves of that point which are differentiated.

    Attributes:
        pilot: What is learnt at the point beforehand, and then held fixed.
        simulation: Maps the point and the pilot's result to the simulation.
    """

    pilot: Callable[[Any], Any]
    simulation: Callable[[Any, Any], Simulation]
    chosen: Mask

    def forward(self, point: Any, vector: Vector) -> Vector:
        """The change in each batch's prices along `vector`."""
        fixed = self.pilot(point)

        def prices(point: Any) -> Vector:
            return [x.values.mean(-1) for x in self.simulation(point, fixed).replicates()]

        return along(prices, self.chosen, point, vector)

    def backward(self, point: Any, cotangents: Vector) -> tuple[list[Estimate], Vector]:
        """Each batch's estimate, and the gradient of the prices times their cotangents."""
        fixed = self.pilot(point)
        simulation = self.simulation(point, fixed)
        if not simulation.is_mean:
            sums = simulation.sums()
            prices = simulation.finish(sums)
            spread = [
                None if x is None else jnp.broadcast_to(x[:, None] / y.shape[1], y.shape)
                for x, (y, _) in zip(cotangents, prices, strict=True)
            ]
            direct, seeds = self.seeds(point, fixed, sums, spread)
            gradient = jax.tree.map(jnp.add, direct, self.over_paths(point, fixed, seeds)[1])
            return [x.estimate() for x in prices], gradient
        seeds = [None if x is None else x[:, None] for x in cotangents]
        sums, gradient = self.over_paths(point, fixed, seeds, keeps_sums=True)
        total = max(sums, key=lambda each: each.weight.size).weight.sum()
        return [x.estimate() for x in simulation.finish(sums)], [x / total for x in gradient]

    def seeds(
        self, point: Any, fixed: Any, sums: list[Payoffs], cotangents: Vector
    ) -> tuple[Vector, Vector]:
        """From cotangents of the replicates: the gradient with the sums held, and their cotangents."""

        def prices(given: tuple[Any, Vector]) -> Vector:
            own = [each._replace(values=x) for each, x in zip(sums, given[1], strict=True)]
            return [x.values for x in self.simulation(given[0], fixed).finish(own)]

        given, wanted = (point, [each.values for each in sums]), [x is not None for x in cotangents]
        adjoint = Adjoint(prices, given, self.chosen + (True,) * len(sums), _capacity(), wanted)
        found = adjoint(given, cotangents)[1]
        return found[: -len(sums)], found[-len(sums) :]

    def over_paths(
        self, point: Any, fixed: Any, seeds: Vector, *, keeps_sums: bool = False
    ) -> tuple[Any, Vector]:
        """The sums if they are wanted, and the gradient of their payoffs times the `seeds`."""
        simulation = self.simulation(point, fixed)
        blocks, size = layout(simulation.method)

        def start(shared: tuple[Any, Any, Vector]) -> tuple[Callable[..., Any], Any]:
            term, tapes = self.block(*shared, size)

            def of_block(block: Array, tapes: Any) -> tuple[Any, Any]:
                sums, gradient, tapes = term(block * size + jnp.arange(size), shared[2], tapes)
                return (sums if keeps_sums else None, gradient), tapes

            return of_block, tapes

        gradient = [jnp.zeros_like(x) for x in select(point, self.chosen)]
        zeros = simulation.zeros() if keeps_sums else None, gradient
        return sum_over_blocks(start, (point, fixed, seeds), zeros, blocks, simulation.method)

    def block(self, point: Any, fixed: Any, seeds: Vector, size: int) -> tuple[Callable, Any]:
        """A function from `size` paths, seeds and tapes to their sums, gradient and tapes; and tapes."""
        like = point, fixed, jnp.arange(size)
        chosen = self.chosen + (False,) * len(jax.tree.leaves(like[1:]))
        # Of the three fields of `Payoffs`, only the values have a cotangent.
        wanted = [flag for x in seeds for flag in (x is not None, False, False)]
        adjoint = Adjoint(
            lambda x: self.simulation(*x[:2]).summands(x[2]), like, chosen, _capacity(), wanted
        )

        def term(paths: Array, seeds: Vector, tapes: Any) -> tuple[Any, Vector, Any]:
            cotangents = [
                cotangent
                for x, sums in zip(seeds, adjoint.shapes, strict=True)
                for cotangent in (
                    x if x is None else jnp.broadcast_to(x, sums.values.shape),
                    None,
                    None,
                )
            ]
            return adjoint((point, fixed, paths), cotangents, tapes)

        return term, adjoint.tapes()


def linearise_simulation(
    sweeps: Sweeps,
    point: Any,
    vector: Vector,
    *,
    in_one_pass: bool,
    estimates: Callable[[Any], list[Estimate]],
    table: Callable[[Any], Callable[[Vector], Vector]],
    directions: float,
    twice: Callable[[Callable[[Any, Any], Any]], Callable[[Any, Any], Any]] = lambda f: f,
) -> tuple[list[Estimate], Vector]:
    """Each batch's estimate, and its change along `vector` in a form that has both modes.

    `in_one_pass` says that there is one price, and that the paths for its derivatives are its own.
    `table` computes the whole Jacobian, in that many `directions`. `twice` gives a function of the
    point and a vector its derivative in the point.
    """

    @standard_promotion()
    def backward(point: Any, cotangents: Vector) -> tuple[list[Estimate], Vector]:
        like = select(point, sweeps.chosen)
        return in_reverse(
            lambda: sweeps.backward(point, cotangents),
            lambda: (estimates(point), transposed(table(point), like, cotangents)),
        )

    # Loops of different lengths cannot share a batch of tapes.
    sweep = twice(sequential_vmap(backward))
    jacobian = Jacobian(
        twice(sweeps.forward),
        lambda point, cotangents: sweep(point, cotangents)[1],
        table,
        (directions, directions / ADJOINT_COST),
    )

    def apart(point: Any, vector: Vector) -> tuple[list[Estimate], Vector]:
        return estimates(point), jacobian(point, vector)

    def together(point: Any, vector: Vector) -> tuple[list[Estimate], Vector]:
        # The cotangent of one price is only a factor, so the sweep that finds the price can do it all.
        found, gradient = sweep(point, [jnp.ones(1)])
        change = sum(map(jnp.vdot, gradient, vector), jnp.zeros(1))
        return [Estimate(x.value, lax.stop_gradient(x.error)) for x in found], [change]

    if not in_one_pass:
        return apart(point, vector)
    one = jnp.zeros(1)
    return by_mode(apart, together, ([Estimate(one, one)], [one]), point, vector)
