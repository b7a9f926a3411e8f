"""A simulation in two stages: sums of payoffs over the paths, and prices from those sums."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .blocks import sum_over_blocks
from .layout import layout
from .payoffs import Payoffs
from .replicates import Replicates
from .scores import with_score
from .settings import Settings


class Simulation(NamedTuple):
    """Paths run in blocks, and each position in a block keeps its own running sums.

    Attributes:
        payoffs: Maps `inputs` and the numbers of some paths to the payoffs of each batch.
        rows: For each batch, its number of contracts, and of sets of paths.
        finish: Maps the sums to the replicates of the prices.
        is_mean: True if `finish` only divides each batch by one shared sum of weights.
    """

    method: Settings
    inputs: Any
    payoffs: Callable[[Any, Array], list[Payoffs]]
    rows: list[tuple[int, int]]
    finish: Callable[[list[Payoffs]], list[Replicates]]
    is_mean: bool = False

    def summands(self, paths: Array) -> list[Payoffs]:
        """What these paths add to the sums. Those past the last add nothing."""
        terms = []
        for values, weight, unseen in self.payoffs(self.inputs, paths):
            weight = jnp.where(paths < self.method.paths, weight, 0.0)
            payoffs, still = lax.stop_gradient((values, weight))
            values = with_score(self.method.antithetic, values * still, weight, payoffs, still)
            terms.append(Payoffs(values, still, jnp.where(paths[0] == 0, unseen, 0.0)))
        return terms

    def zeros(self) -> list[Payoffs]:
        size = layout(self.method)[1]
        return [
            Payoffs(jnp.zeros((count, size)), jnp.zeros((sets, size)), jnp.zeros(count))
            for count, sets in self.rows
        ]

    def sums(self) -> list[Payoffs]:
        blocks, size = layout(self.method)

        def start(shared: tuple[Settings, Any]) -> tuple[Callable[..., Any], None]:
            here = self._replace(method=shared[0], inputs=shared[1])
            return lambda block, _: (here.summands(block * size + jnp.arange(size)), None), None

        return sum_over_blocks(start, (self.method, self.inputs), self.zeros(), blocks, self.method)

    def replicates(self) -> list[Replicates]:
        return self.finish(self.sums())
