"""One block of paths of several assets. Each asset takes the steps of its own `Walk`."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.market import Market, accrued, assets_of, has_cash
from ..._models.base import AbstractPathModel
from ..._models.capabilities import dynamics_of
from ..._models.dynamics import Joint
from ..._models.joining import JoinedDraws
from ..._models.memory import visible
from ..._models.steps import Increment, State
from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import dot
from ..._products.base import Observation
from ..._products.noise import Noise
from .walk import BrownianBridge, Position, Walk

# A model with a larger table steps alone, since stacking would copy the table at every step.
_LARGEST_STACKED = 64


def walk_of(model: AbstractPathModel, *rest: Any) -> Walk:
    """The walk for one asset or for several, from the fields of `Walk`."""
    return (JointWalk if model._is_joint else Walk)(model, *rest)


class JointWalk(Walk):
    """Its `log_return` has the assets as a first axis, and so have the diffusions of a bridge.

    Neighbours of the same structure form a run, which is compiled once for all of them. The state and
    what is paid hold an entry for each run, with its assets as a first axis.
    """

    __slots__ = ()

    @property
    def joint(self) -> Joint:
        return known(dynamics_of(self.model).joint)

    def _runs(self) -> list[list[tuple[int, AbstractPathModel, Market]]]:
        def kind(asset: tuple[int, AbstractPathModel, Market]) -> Any:
            leaves, structure = jax.tree.flatten(asset[1:])
            is_large = any(jnp.size(x) > _LARGEST_STACKED for x in leaves)
            return asset[0] if is_large else (structure, [jnp.shape(x) for x in leaves])

        assets = zip(itertools.count(), self.joint.assets, assets_of(self.market))
        return [list(run) for _, run in itertools.groupby(assets, kind)]

    def _each(self, f: Callable[..., Any], positions: list[Position], *rows: Array) -> list[Any]:
        """For each run, `f(walk, *positions, *rows)` of each of its assets, along a first axis."""

        def one(model: AbstractPathModel, market: Market, owned: list[tuple], row: list) -> Any:
            walk = Walk(model, market, self.method, self.grid, self.elapsed)
            own = [
                at._replace(log_return=x, state=state, paid=paid)
                for at, (x, state, paid) in zip(positions, owned, strict=True)
            ]
            return f(walk, *own, *row)

        found = []
        for j, run in enumerate(self._runs()):
            span = slice(run[0][0], run[-1][0] + 1)
            owned = [
                (at.log_return[span], at.state["runs"][j], at.paid and at.paid[j])
                for at in positions
            ]
            given = owned, [x[span] for x in rows]
            if len(run) == 1:
                result = one(*run[0][1:], *jax.tree.map(lambda x: x[0], given))
                found.append(jax.tree.map(lambda x: jnp.asarray(x)[None], result))
            else:
                models, markets = jax.tree.map(lambda *x: jnp.stack(x), *(x[1:] for x in run))
                found.append(jax.vmap(one)(models, markets, *given))
        return found

    def _paid(self, parts: Any) -> Any:
        return tuple(parts) if has_cash(self.market) else None

    def start(self, size: int) -> Position:
        def own(walk: Walk) -> tuple[State, Any]:
            at = walk.start(size)
            return at.state, at.paid

        states, paid = zip(*self._each(own, []), strict=True)
        today, zero = jnp.zeros(()), jnp.zeros(size)
        log_return = jnp.zeros((len(self.joint.assets), size))
        return Position(
            today, today, log_return, zero, zero, {"runs": states}, None, self._paid(paid)
        )

    def shown_state(self, at: Position) -> State:
        """Each asset's variables, with its number after their names."""
        return {
            f"{name}_{i}": jax.tree.map(lambda x, place=place: x[place], entry)
            for run, state in zip(self._runs(), at.state["runs"], strict=True)
            for place, (i, _, _) in enumerate(run)
            for name, entry in visible(state).items()
        }

    def arrive(self, at: Position, date: Array) -> Position:
        at = at._replace(date=date, time=date - self.elapsed)
        if at.paid is None:
            return at
        return at._replace(
            paid=self._paid(self._each(lambda walk, x: walk.arrive(x, date).paid, [at]))
        )

    def observe(
        self, at: Position, last: Position | None = None, bridge: BrownianBridge | None = None
    ) -> Observation:
        zero = jnp.zeros_like(at.noise)
        noise = Noise(zero, zero, 0.0, None, None, None, self.smoothing)
        if last is None or bridge is None:
            spot, log_spot = _columns(self._each(lambda walk, x: walk.observe(x)[1:3], [at]))
        else:

            def seen(
                walk: Walk, at: Position, last: Position, variance: Array
            ) -> tuple[Array, ...]:
                now = walk.observe(at, last, bridge._replace(variance=variance))
                return now.spot, now.log_spot, now.noise.last_log_spot, now.noise.diffusion

            variances = jnp.broadcast_to(bridge.variance, at.log_return.shape)
            spot, log_spot, before, diffusion = _columns(self._each(seen, [at, last], variances))
            noise = noise._replace(
                last_time=last.time,
                last_log_spot=before,
                bridge=diffusion / 2 * bridge.exponential[:, None],
                diffusion=diffusion,
                correlation=self.joint.correlation,
                exponential=bridge.exponential,
            )
        discount = jnp.broadcast_to(jnp.exp(-accrued(self.market.rate, at.time)), zero.shape)
        return Observation(at.time, spot, log_spot, discount, noise)

    def _step(self, at: Position, dt: Array, draws: Draws) -> tuple[Position, Increment]:
        if self.method.scheme in ("exact", "reconstruction"):
            raise ValueError(
                f"Several assets cannot be simulated with scheme={self.method.scheme!r}, which draws no "
                "normal for a variance. Leave `scheme` out."
            )

        def one(walk: Walk, at: Position, shock: Array, index: Array) -> tuple[Any, ...]:
            own = JoinedDraws(
                walk.model,
                shock,
                draws._source.apart(index),
                draws,
                lambda *x: walk._advance(at, *x)[1],
                lambda *x: walk._diffusion(at, dt, *x),
            )
            moved, increment = walk._step(at, dt, own)
            diffusion = jnp.broadcast_to(walk._diffusion(at, dt, increment, own), shock.shape)
            weight = None if isinstance(own._weight, float) else own._weight
            return moved.log_return, diffusion, moved.state, weight

        count = len(self.joint.assets)
        shocks = dot(self.joint.factor(), draws._normals(count))
        found = self._each(one, [at], shocks, jnp.arange(count))
        returns, diffusions, states, weights = zip(*found, strict=True)
        for rows in (each for each in weights if each is not None):
            draws._weight *= rows.prod(0)
        time, log_return = at.time + dt, jnp.concatenate(returns)
        moved = at._replace(date=time, time=time, log_return=log_return, state={"runs": states})
        return moved, Increment(None, None, jnp.concatenate(diffusions))


def _columns(runs: list[tuple[Array, ...]]) -> list[Array]:
    """Each part of the runs' results, with the shape (paths, assets)."""
    return [jnp.concatenate(parts).T for parts in zip(*runs, strict=True)]
