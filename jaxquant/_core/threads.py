"""Independent jobs on the cores that this process may use."""

import contextlib
import inspect
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

import jax

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_WORKER = threading.local()
_CGROUP = Path("/sys/fs/cgroup")
# The files that hold a container's quota and its period, in versions 2 and 1 of cgroups.
_QUOTA_FILES = ("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")


def usable_cores() -> int:
    """The cores that the process is allowed to run on, within any quota of its container."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for names in _QUOTA_FILES:
        # Without a limit the quota is "max" or -1.
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((_CGROUP / x).read_text() for x in names).split())
            if quota > 0 and period > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def calling_frame() -> FrameType | None:
    """In a job of `map_on_cores`, the frame that is waiting for it."""
    return getattr(_WORKER, "caller", None)


@contextlib.contextmanager
def _signal_on_compiling(signal: threading.Event) -> Iterator[None]:
    """Set `signal` once XLA starts on some function, or else on leaving."""

    def listen(event: str, value: float, **kwargs: Any) -> None:
        if event.endswith("backend_compile_duration"):
            signal.set()

    jax.monitoring.register_scalar_listener(listen)
    try:
        yield
    finally:
        signal.set()
        jax.monitoring.unregister_scalar_listener(listen)


def while_compiling(main: Callable[[], Any], aside: Callable[[], Any]) -> None:
    """Run both. Tracing holds Python's lock and XLA does not, so `aside` waits for `main`'s tracing."""
    is_traced = threading.Event()

    def first() -> None:
        with _signal_on_compiling(is_traced):
            main()

    list(map_on_cores(lambda job: job(), [first, lambda: is_traced.wait() and aside()]))


def _jax_settings() -> str:
    return repr((jax.config.values, jax.sharding.get_abstract_mesh()))


def map_on_cores(
    run: Callable[[_Job], _Result], jobs: Sequence[_Job], *, in_order: bool = False
) -> Iterator[_Result]:
    """The result of each job, in order. They run in threads unless that could change them.

    JAX keeps settings such as `jax.default_device` for each thread, so under one of those the jobs
    stay in the caller's. So do they across several hosts, or if `in_order`: devices that wait for
    each other must all start their work in one order.
    """
    workers, frame = max(min(usable_cores(), len(jobs)), 1), inspect.currentframe()
    caller = _WORKER, "caller", frame and frame.f_back
    del frame  # It would hold itself.
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=caller) as pool:
        in_order = in_order or jax.process_count() > 1
        in_order = in_order or pool.submit(_jax_settings).result() != _jax_settings()
        apply: Any = map if in_order else pool.map
        yield from apply(run, jobs)
