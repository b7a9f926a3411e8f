"""What a user waits for before the first result."""

import subprocess
import sys

import jax

import jaxquant as jq

from .harness import duration, timed

_BARE = "import jax, equinox; jax.jit(lambda x: 2 * x)(1.0).block_until_ready()"
_PRICE = "import jaxquant as jq; print(jq.price(jq.{}, jq.European(100, 1), jq.Market(100)))"
_MODELS = "BlackScholes(0.2)", "Heston(0.04, 1.5, 0.04, 0.5, -0.7)"


def process() -> None:
    def run(code: str) -> float:
        return timed(lambda: subprocess.check_output([sys.executable, "-c", code]))

    codes = _BARE, *map(_PRICE.format, _MODELS)
    bare, *ours = map(min, zip(*([run(code) for code in codes] for _ in range(4)), strict=True))
    print(f"\nA new process and its first price\n  {'one jitted line':24}{duration(bare)}")
    for model, seconds in zip(_MODELS, ours, strict=True):
        name, verdict = model.partition("(")[0], "ok" if seconds <= 3 * bare else "SHORT"
        print(f"  {name:24}{duration(seconds)}{seconds / bare:9.1f} x   at most 3: {verdict}")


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
