"""Timing side by side."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(f: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(f())
    return time.perf_counter() - start


def race(
    title: str,
    ours: Callable[[], Any],
    peers: dict[str, tuple[Callable[[], Any], float]],
    rounds: int = 5,
    repeats: int = 1,
    work: dict[str, float] | None = None,
    first: float | None = None,
) -> None:
    """Print our best time, and each peer's ratio to it beside the ratio we must reach.

    The contestants take turns, so that a busy machine slows them alike. Where they do different
    amounts of `work`, times are per unit of it. `first` is our first time, if that has been run.
    """
    first = timed(ours) if first is None else first
    runs = {"jaxquant": ours} | {name: run for name, (run, _) in peers.items()}
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(rounds):
        for name, run in runs.items():
            best[name] = min(best[name], *(timed(run) for _ in range(repeats)))
    compiling = max(first - best["jaxquant"], 0.0)
    best = {name: seconds / (work or {}).get(name, 1) for name, seconds in best.items()}
    print(f"\n{title}\n  {'jaxquant':24}{duration(best['jaxquant'])}   compile {compiling:.1f} s")
    for name, (_, target) in peers.items():
        ratio = best[name] / best["jaxquant"]
        verdict = f"   must reach {target:g}: {'ok' if ratio >= target else 'SHORT'}" * bool(target)
        print(f"  {name:24}{duration(best[name])}{ratio:9.1f} x{verdict}", flush=True)


def duration(seconds: float) -> str:
    unit, scale = next(u for u in (("s", 1), ("ms", 1e-3), ("ns", 1e-9)) if seconds >= u[1] / 100)
    return f"{seconds / scale:10.3f} {unit:2}"


def agree(what: str, ours: Any, theirs: Any, tolerance: Any) -> None:
    """Stop unless both sides give the same answer."""
    gap = abs(jax.numpy.asarray(ours) - jax.numpy.asarray(theirs))
    if not (gap <= tolerance).all():
        raise SystemExit(f"{what} disagree by {gap.max():g}, above {tolerance}")
