"""What a user waits for before the first result."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax

import jaxquant as jq

from .harness import duration, timed

_BARE = "import jax, equinox; jax.jit(lambda x: 2 * x)(1.0).block_until_ready()"
_HESTON = "jq.Heston(0.04, 1.5, 0.04, 0.5, -0.7), jq.European(100, 1), jq.Market(100)"
_QUOTES = "jq.datasets.eurostoxx50()"
# The work, and the most bare starts that it may take.
_SHORT = {
    "Black-Scholes price": (
        "jq.price(jq.BlackScholes(0.2), jq.European(100, 1), jq.Market(100))",
        2,
    ),
    "Heston price": (f"jq.price({_HESTON})", 2),
    "Heston Greeks": (f"jq.greeks({_HESTON})", 3.5),
    "Heston fit": (f"assert jq.calibrate(jq.Heston, {_QUOTES}).converged", 4),
}
_LONG = {
    "H2-CIR fit": (
        f"assert jq.calibrate(jq.HestonCIR, {_QUOTES}, objective='price').rmse < 1.93",
        20,
    ),
    "jaxquant compare": (
        "import sys, jaxquant._cli as cli; sys.argv[1:] = ['compare']; cli.main()",
        22,
    ),
}


def _run(code: str) -> float:
    with tempfile.TemporaryDirectory() as empty:
        settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command, settings["XDG_CACHE_HOME"] = [sys.executable, "-c", code], empty
        options: dict[str, Any] = {"env": settings, "cwd": empty, "capture_output": True}
        return timed(lambda: subprocess.run(command, check=True, **options))


def _in_bare_starts(rows: dict[str, tuple[str, float]], rounds: int) -> None:
    # Installing writes the bytecode of JAX, but not that of a package which is being edited.
    compileall.compile_dir(Path(jq.__file__).parent, quiet=1)
    # A bare start comes before each task, so that both meet the machine's quiet moments alike.
    codes = [x for code, _ in rows.values() for x in (_BARE, f"import jaxquant as jq; {code}")]
    times = [min(each) for each in zip(*(map(_run, codes) for _ in range(rounds)), strict=True)]
    bare = statistics.median(times[::2])
    print(f"\nA new process with an empty cache\n  {'one jitted line':24}{duration(bare)}")
    for (name, (_, most)), seconds in zip(rows.items(), times[1::2], strict=True):
        verdict = f"at most {most:g}: {'ok' if seconds <= most * bare else 'SHORT'}"
        print(f"  {name:24}{duration(seconds)}{seconds / bare:9.1f} x   {verdict}", flush=True)


def process() -> None:
    _in_bare_starts(_SHORT, 3)


def long_process() -> None:
    _in_bare_starts(_LONG, 2)


def compiling() -> None:
    from tests.models.catalogue import MODELS, MORE_MODELS

    market, option = jq.Market(100, 0.03), jq.European(100, 1)
    method = jq.MonteCarlo(jax.random.key(0), 1024)
    print(f"\nSeconds to a first price\n  {'':28}{'default':>10}{'simulated':>10}")
    for name, model in (MODELS | MORE_MODELS).items():
        cells = []
        for each in (None, method):
            try:
                cells.append(f"{timed(lambda m=model, x=each: jq.price(m, option, market, x)):.1f}")
            except ValueError:  # The model lacks this method.
                cells.append("")
        print(f"  {name:28}{cells[0]:>10}{cells[1]:>10}", flush=True)
        jax.clear_caches()
