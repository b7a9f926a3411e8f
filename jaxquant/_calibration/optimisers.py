"""The searches that `calibrate` offers, from one start or several."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import RUN_ONCE, entry_point, is_outermost, standard_promotion
from .._core.host import is_staging, namespace, on_host
from .._core.parameters import is_traced
from .._core.precision import attainable
from .._core.threads import map_on_cores
from .least_squares import Solution, assess, levenberg_marquardt
from .linearised import Linearised
from .loss import CalibrationLoss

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
    optimiser: Any, count: int, loss: CalibrationLoss, key: Array | None, max_steps: Any
) -> Solution:
    """The best of the searches from `count` starts, of which the first is the caller's."""
    if not is_traced((loss, key)) and not is_staging():
        with np.errstate(all="ignore"):
            found = _search_now(optimiser, count, loss, key, max_steps)
        if found is not None:
            return found
    if optimiser in _GLOBAL:
        raise ValueError(f"{optimiser!r} runs in SciPy, so not under jax.jit or jax.vmap")
    return _traced_search(optimiser, count, int(max_steps), loss, key)


@entry_point(0, 1, 2)
def _traced_search(
    optimiser: Any, count: int, max_steps: int, loss: CalibrationLoss, key: Array | None
) -> Solution:
    ready = Linearised(loss)
    local = functools.partial(_descend, optimiser, ready, loss._unit(ready.misses), max_steps)
    return _best(lax.map(local, _starts(loss, loss.encode(), key, count)), 0)


def _search_now(
    optimiser: Any, count: int, loss: CalibrationLoss, key: Array | None, max_steps: Any
) -> Solution | None:
    """In Python, with the starts on all cores. None if the objective holds a traced value."""
    ready, first = Linearised(loss), loss._coordinates.encode(loss._coordinates.template)
    # A simulation uses every core by itself, and a tracer must stay in its own thread.
    in_order = (loss._method is not None and loss._method._is_random) or not is_outermost()

    def shared() -> tuple[Array, Array]:
        ready.misses.in_vol(on_host(loss._quotes.price))
        return loss._unit(ready.misses), _starts(loss, first, key, count)

    if ready.is_new():
        # The model's prices take longest to compile, and the rest can be compiled meanwhile.
        jobs = [lambda: ready.prices(first, ready.has_quick), shared]
        list(map_on_cores(_unchecked()(lambda job: job()), jobs, in_order=in_order))
    with _unchecked():
        unit, starts, spent = loss._unit(ready.misses), _starts(loss, first, key, count), 0
    if is_traced(unit):
        return None
    if optimiser in _GLOBAL:
        found, spent = _explore(optimiser, loss, first, jax.random.key(0) if key is None else key)
        starts, optimiser = np.vstack([found, starts]), _LOCAL[0]
    local = _unchecked()(functools.partial(_descend, optimiser, ready, unit, max_steps))
    if len(starts) == 1:
        return local(starts[0])
    # The other optimisers are compiled whole, which two threads would each do.
    solutions = [] if optimiser == _LOCAL[0] else [local(starts[0])]
    solutions += map_on_cores(local, list(starts[len(solutions) :]), in_order=in_order)
    return _best(jax.tree.map(lambda *leaves: np.stack(leaves), *solutions), spent)


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """A trial point that cannot be priced is part of a search, and no fault to report."""
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        yield


def _starts(loss: CalibrationLoss, first: Array, key: Array | None, count: int) -> Array:
    if count == 1:
        return first[None]
    size = (count - 1) * first.size
    # One length serves most models. The first draws of a key do not depend on how many follow.
    noise = on_host(_normals(size + -size % 256, key))[:size].reshape(count - 1, -1)
    others = first[None] + noise * loss._coordinates.spread(first)[None]
    return namespace(others).concatenate([first[None], others])


@entry_point(0, options=RUN_ONCE)
def _normals(count: int, key: Array | None) -> Array:
    return jax.random.normal(jax.random.key(0) if key is None else key, (count,))


def _best(solutions: Solution, spent: int) -> Solution:
    # Of two searches that end at the same loss, one that converged is preferred.
    xp = namespace(solutions.converged)
    best = xp.argmin(solutions.point.value * xp.where(solutions.converged, 1, 1 + 1e-5))
    chosen = jax.tree.map(lambda x: x[best], solutions)
    return chosen._replace(steps=solutions.steps.sum() + spent)


def _descend(
    optimiser: Any, ready: Linearised, unit: Array, max_steps: Any, start: Array
) -> Solution:
    if optimiser == _LOCAL[0]:
        return levenberg_marquardt(ready, unit, start, max_steps)
    if optimiser == "bfgs":
        y, steps = on_host(_bfgs(ready.loss, unit, start, int(max_steps)))
    else:
        y, steps = on_host(_optax(optimiser, ready.loss, unit, start, np.asarray(max_steps)))
    return assess(ready, unit, y)._replace(steps=steps)


def _scaled(loss: CalibrationLoss, unit: Array, y: Array) -> Array:
    """A loss with the same minimum whose slope is moderate everywhere, and inf if it fails."""
    value = jnp.log1p(loss(y) / unit)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@functools.partial(jax.jit, static_argnums=3)
@standard_promotion()
def _bfgs(loss: CalibrationLoss, unit: Array, start: Array, max_steps: int) -> tuple[Array, Array]:
    import optimistix as optx

    solver = optx.BestSoFarMinimiser(optx.BFGS(rtol=attainable(1e-8), atol=attainable(1e-10)))
    result = optx.minimise(
        lambda y, _: _scaled(loss, unit, y), solver, start, max_steps=max_steps, throw=False
    )
    return result.value, jnp.asarray(result.stats["num_steps"], int)


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion()
def _optax(
    optimiser: Any, loss: CalibrationLoss, unit: Array, start: Array, max_steps: Array
) -> tuple[Array, Array]:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)
    f = functools.partial(_scaled, loss, unit)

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

    half = 3 * loss._coordinates.spread(start)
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
