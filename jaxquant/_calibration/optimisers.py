"""The searches that `calibrate` offers, from one start or several."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import RUN_ONCE, entry_point, is_outermost, standard_promotion
from .._core.conversion import is_traced
from .._core.host import namespace, on_host
from .._core.precision import attainable
from .._core.threads import map_on_cores, while_compiling
from .._models.base import AbstractFourierModel
from .._pricing.dispatch import Call, Plan, dispatch
from .coordinates import spread
from .least_squares import Solution, assess, compile_search, levenberg_marquardt
from .loss import CalibrationLoss
from .misses import Misses, quoted_vols
from .report import compile_report

_LOCAL = "levenberg_marquardt", "bfgs"
_GLOBAL = "differential_evolution", "dual_annealing"
# Above the logarithm of any finite loss.
_UNPRICED = 1e3


def check_optimiser(optimiser: Any) -> None:
    is_optax = hasattr(optimiser, "init") and hasattr(optimiser, "update")
    if not is_optax and optimiser not in _LOCAL + _GLOBAL:
        raise ValueError(
            f"optimiser must be {', '.join(map(repr, _LOCAL + _GLOBAL))} or an optax optimiser "
            f"such as optax.adam(0.05), got {optimiser!r}"
        )


def search(
    optimiser: Any, count: int, loss: CalibrationLoss, key: Array | None, max_steps: int
) -> Solution:
    """The best of the searches from `count` starts, of which the first is the caller's."""
    coordinates, (plan, is_new) = loss._coordinates, _plan_of(loss)
    first, spent = coordinates.encode(coordinates.template), 0
    # A simulation uses every core by itself, and a tracer must stay in its own thread.
    in_order = plan.is_random or not is_outermost()
    if optimiser == _LOCAL[0] and not in_order and is_new:
        while_compiling(
            lambda: compile_search(loss, first, plan),
            lambda: (_starts(loss, first, key, count), compile_report(loss)),
        )
    starts = _starts(loss, first, key, count)
    is_known = is_outermost() or not is_traced((loss, jax.device_put(starts)))
    if optimiser in _GLOBAL:
        if not is_known:
            raise ValueError(f"{optimiser!r} runs in SciPy, so not under jax.jit or jax.vmap")
        found, spent = _explore(optimiser, loss, first, jax.random.key(0) if key is None else key)
        starts, optimiser = np.vstack([found, starts]), _LOCAL[0]
    local = functools.partial(_descend, optimiser, loss, quoted_vols(loss), plan, max_steps)
    if not is_known:
        return _best(lax.map(local, jnp.asarray(starts)), spent)
    if len(starts) == 1:
        return local(starts[0])
    # A loop in Python shares one compiled search between any numbers of starts.
    solutions = on_host(list(map_on_cores(local, list(starts), in_order=in_order)))
    return _best(jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *solutions), spent)


def _plan_of(loss: CalibrationLoss) -> tuple[Plan, bool]:
    """How the quotes are priced, and whether this is the first loss of its structure."""
    leaves, tree = jax.tree.flatten(loss)
    known = _plans(tree, tuple(getattr(x, "shape", ()) for x in leaves))
    if is_new := not known:
        model, quotes = loss._coordinates.template, loss._quotes
        plan = dispatch(Call(model, quotes.options, quotes.market, loss._method)).plan
        # The quick form would be compiled only to give up on the short expiries.
        is_hopeless = isinstance(model, AbstractFourierModel) and model._decays_slowly()
        known.append(plan._replace(quick_inputs=0) if is_hopeless else plan)
    return known[0], is_new


@functools.lru_cache(maxsize=512)
def _plans(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> list[Plan]:
    return []


@standard_promotion()
def _starts(loss: CalibrationLoss, first: Array, key: Array | None, count: int) -> Array:
    if count == 1:
        return first[None]
    size = (count - 1) * first.size
    # One length serves most models. The first draws of a key do not depend on how many follow.
    noise = on_host(_normals(size + -size % 256, key))[:size].reshape(count - 1, -1)
    others = first[None] + noise * spread(loss._coordinates.sides, first)[None]
    return namespace(others).concatenate([first[None], others])


@entry_point(0, options=RUN_ONCE)
def _normals(count: int, key: Array | None) -> Array:
    return jax.random.normal(jax.random.key(0) if key is None else key, (count,))


@standard_promotion()
def _best(solutions: Solution, spent: int) -> Solution:
    # Of two searches that end at the same loss, one that converged is preferred.
    xp = namespace(solutions.converged)
    best = xp.argmin(solutions.point.value * xp.where(solutions.converged, 1, 1 + 1e-5))
    chosen = jax.tree.map(lambda x: x[best], solutions)
    return chosen._replace(steps=solutions.steps.sum() + spent)


def _descend(
    optimiser: Any, loss: CalibrationLoss, vols: Any, plan: Plan, max_steps: int, start: Any
) -> Solution:
    if optimiser == _LOCAL[0]:
        return levenberg_marquardt(loss, vols, start, max_steps, plan)
    if optimiser == "bfgs":
        y, steps = _bfgs(loss, start, max_steps)
    else:
        y, steps = _optax(optimiser, loss, start, np.asarray(max_steps))
    return assess(loss, vols, y, plan)._replace(steps=steps)


def _scaled(loss: CalibrationLoss, unit: Array, y: Array) -> Array:
    """A loss with the same minimum whose slope is moderate everywhere, and inf if it fails."""
    value = jnp.log1p(loss(y) / unit)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@functools.partial(jax.jit, static_argnums=2)
@standard_promotion()
def _bfgs(loss: CalibrationLoss, start: Array, max_steps: int) -> tuple[Array, Array]:
    import optimistix as optx

    unit = Misses(loss).unit
    solver = optx.BestSoFarMinimiser(optx.BFGS(rtol=attainable(1e-8), atol=attainable(1e-10)))
    result = optx.minimise(
        lambda y, _: _scaled(loss, unit, y), solver, start, max_steps=max_steps, throw=False
    )
    return result.value, jnp.asarray(result.stats["num_steps"], int)


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion()
def _optax(
    optimiser: Any, loss: CalibrationLoss, start: Array, max_steps: Array
) -> tuple[Array, Array]:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)
    f = functools.partial(_scaled, loss, Misses(loss).unit)

    def advance(_: Array, carry: tuple) -> tuple:
        y, last, state, best, lowest = carry
        value, slope = jax.value_and_grad(f)(y)
        usable = jnp.isfinite(value) & jnp.isfinite(slope).all()
        update, new = optimiser.update(slope, state, y, value=value, grad=slope, value_fn=f)
        state = jax.tree.map(lambda a, b: jnp.where(usable, a, b), new, state)
        better = usable & (value < lowest)
        best, lowest = jnp.where(better, y, best), jnp.where(better, value, lowest)
        # From a point that cannot be priced, go half way back to the last one that could.
        following = jnp.where(usable, y + update, (y + last) / 2)
        return following, jnp.where(usable, y, last), state, best, lowest

    carry = start, start, optimiser.init(start), start, jnp.full((), jnp.inf, float)
    return lax.fori_loop(0, max_steps, advance, carry)[3], max_steps


@jax.jit
def _log_losses(loss: CalibrationLoss, ys: Array) -> Array:
    values = jnp.log(lax.map(loss, ys) + 1e-30)
    return jnp.where(jnp.isfinite(values), values, _UNPRICED)


def _explore(name: str, loss: CalibrationLoss, start: Array, key: Any) -> tuple[Any, int]:
    """The best point of a global search in a wide box around `start`, and how many were priced."""
    from scipy import optimize

    half = 3 * spread(loss._coordinates.sides, start)
    box = list(zip(start - half, start + half, strict=True))
    seed = np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
    priced = 0

    def f(ys: np.ndarray) -> np.ndarray:
        nonlocal priced
        priced += len(ys)
        return np.asarray(_log_losses(loss, ys), float)

    options: dict[str, Any] = {"seed": seed, "x0": start}
    if name == "dual_annealing":
        options |= {"maxfun": 400 * start.size, "no_local_search": True}
        result = optimize.dual_annealing(lambda y: f(y[None])[0], box, **options)
    else:
        options |= {"popsize": 10, "maxiter": 40, "tol": 0, "atol": 1e-3, "polish": False}
        options |= {"vectorized": True, "updating": "deferred"}
        result = optimize.differential_evolution(lambda ys: f(ys.T), box, **options)
    return result.x, priced
