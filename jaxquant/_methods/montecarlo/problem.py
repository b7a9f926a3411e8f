"""Everything a simulated price depends on."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.adjoint.graph import Graph, Mask
from ..._core.derivatives import refuse_derivative
from ..._core.parameters import replace
from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._products.batch import Batch
from ..._products.noise import Smoothing
from .controls import controlled, controls_for
from .grid import make_time_grid
from .joint_walk import walk_of
from .onsets import across_onsets
from .payoffs import Payoffs, batch_payoffs, batch_rows, has_own_paths
from .pilot import find_smoothing
from .replicates import Replicates
from .settings import Settings
from .simulation import Simulation
from .walk import Walk


class Problem(NamedTuple):
    model: AbstractPathModel
    batches: list[Batch]
    market: Market
    method: Settings

    @staticmethod
    def of(
        model: Any, products: list[Any], market: Market, method: Settings
    ) -> tuple["Problem", list[tuple[int, ...]]]:
        """The problem, in which each batch holds its own spot, and the batches' shapes."""
        # A price does not depend on its controls.
        method = lax.stop_gradient(method) if isinstance(method.controls, tuple) else method
        batches, shapes = zip(*(Batch.flatten(p, market.spot) for p in products), strict=True)
        market = replace(market, {"spot": np.ones(())})
        return Problem(model, list(batches), market, method), list(shapes)

    def walk(self, elapsed: Array, smoothing: Smoothing | None) -> Walk:
        schedules = zip(*(batch.schedule() for batch in self.batches), strict=True)
        dates, maturities = (jnp.concatenate([x.ravel() for x in each]) for each in schedules)
        rate = max(b.product._continuous_rate if b.is_continuous() else 0.0 for b in self.batches)
        grid = make_time_grid(
            self.model, self.market, self.method, dates, maturities, elapsed, rate
        )
        return walk_of(self.model, self.market, self.method, grid, elapsed, smoothing)

    def smoothing(self) -> Smoothing:
        """What derivatives need to know of the paths. Raises if a product cannot have any."""
        for batch in self.batches:
            if not batch.product.is_differentiable:
                raise ValueError(
                    f"Monte Carlo has no true derivative for {type(batch.product).__name__}: "
                    "differentiating along paths would miss any jump in its payoff. Write its jumps "
                    "with `Observation.above`, and set `is_differentiable = True` in its class."
                )
        still = lax.stop_gradient(self)
        market = replace(still.market, {"spot": still.batches[0].spot.mean()})
        underlyings = [batch.product._underlying() for batch in still.batches]
        return find_smoothing(still._replace(market=market).walk(jnp.zeros(()), None), underlyings)

    def replicates(self, elapsed: Array, smoothing: Smoothing | None) -> list[Replicates]:
        return self.simulation(elapsed, smoothing).replicates()

    def simulation(self, elapsed: Array, smoothing: Smoothing | None) -> Simulation:
        """Only with a `smoothing` may this be differentiated."""
        if smoothing is None:
            return self._simulation(elapsed, None)
        still = lax.stop_gradient(self)
        return across_onsets(
            self.model,
            lambda model: self._replace(model=model)._simulation(elapsed, smoothing),
            lambda model: still._replace(model=model).replicates(jnp.zeros(()), None),
        )

    def _simulation(self, elapsed: Array, smoothing: Smoothing | None) -> Simulation:
        controls, count = self.method.controls, len(self.batches)
        # For derivatives each batch has its own controls, since its spot moves apart from the others'.
        shared = smoothing is None and isinstance(controls, tuple)
        shared = shared and all(batch.spot.ndim == 0 for batch in self.batches)
        owners = [] if controls is None else self.batches[:1] if shared else self.batches
        groups = [controls_for(self.model, batch, self.market, controls) for batch in owners]
        batches = self.batches + [control.batch for group in groups for control in group]
        walk = self._replace(batches=batches).walk(elapsed, smoothing)

        def finish(sums: list[Payoffs]) -> list[Replicates]:
            found = [Replicates.of(each, walk) for each in sums]
            if not groups:
                return found
            rest = iter(found[count:])
            centred = [
                [c.centred(next(rest).values, self.model, self.market, elapsed) for c in group]
                for group in groups
            ]
            return [
                own._replace(values=controlled(own.values, centred[0 if shared else j]))
                for j, own in enumerate(found[:count])
            ]

        return Simulation(
            self.method,
            (walk, batches),
            lambda inputs, paths: batch_payoffs(inputs[0], inputs[1], paths),
            batch_rows(self.model, batches),
            finish,
            is_mean=not groups and not has_own_paths(self.model, batches),
        )

    def split_by_dates(self, chosen: Mask) -> tuple[Mask, Mask]:
        """The chosen leaves that all contracts can move on one grid, and the other chosen leaves.

        Those set a date that several contracts might share, which one grid cannot move apart.
        """
        # That goes for listed controls too, whereas automatic ones move with their contract.
        several = len(self.batches) > 1 or isinstance(self.method.controls, tuple)
        graph, shapes = Graph.trace(lambda p: [batch.schedule() for batch in p.batches], self)
        several = several or len(shapes[0][1]) > 1
        sets_date = np.array(graph.useful_inputs((several,) * len(graph.outputs)))
        return tuple((chosen & ~sets_date).tolist()), tuple((chosen & sets_date).tolist())

    def refusing_derivatives(self, message: str) -> "Problem":
        """The same problem, whose derivative raises `ValueError(message)`."""
        model, batches, market = refuse_derivative(tuple(self[:3]), message)
        return Problem(model, batches, market, self.method)

    def without_listed_controls(self) -> "Problem":
        if not isinstance(self.method.controls, tuple):
            return self
        return self._replace(method=eqx.tree_at(lambda m: m.controls, self.method, None))
