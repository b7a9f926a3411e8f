"""What a gradient by simulation costs, in time and in memory."""

import resource
import subprocess
import sys
from pathlib import Path

import jax

import jaxquant as jq

from .adjoint import table
from .harness import agree, duration, timed
from .heston import FITTED

MODEL, MARKET = jq.Heston(*FITTED), jq.Market(100, 0.03)
_MEASURED = {"Heston": lambda: MODEL, "1,000 table entries": lambda: table(20, 50)}


def cost() -> None:
    method = jq.MonteCarlo(jax.random.key(0), 65_536, steps_per_year=252)
    products = jq.European(100, 1), jq.Barrier(100, 1, 130, "up", "out", 252)
    runs = jax.jit(jq.price), jax.jit(jax.value_and_grad(jq.price))
    print("\nValue and gradient in Heston's five parameters, against the value alone")
    for product in products:
        calls = [lambda run=run, p=product: run(MODEL, p, MARKET, method) for run in runs]
        agree("Values", calls[0](), calls[1]()[0], 1e-9)
        rounds = [[timed(call) for call in calls] for _ in range(5)]
        price, both = map(min, zip(*rounds, strict=True))
        verdict = "ok" if both <= 5 * price else "SHORT"
        print(
            f"  {type(product).__name__:24}{duration(both)}{both / price:9.1f} x   at most 5: {verdict}"
        )


def _report_peak(name: str, paths: int) -> None:
    option, method = (
        jq.Barrier(100, 3, 130, "up", "out", 750),
        jq.MonteCarlo(jax.random.key(0), paths, steps_per_year=250),
    )
    jax.block_until_ready(jax.value_and_grad(jq.price)(_MEASURED[name](), option, MARKET, method))
    # On Linux, the peak in `getrusage` may be that of the parent process.
    if (status := Path("/proc/self/status")).exists():
        print(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20)
    else:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30)


def memory() -> None:
    print("\nPeak memory of a process that takes a barrier's price and gradient over 750 steps")
    for name in _MEASURED:
        few, many = (
            float(subprocess.check_output([sys.executable, "-m", __name__, name, str(paths)]))
            for paths in (100_000, 1_000_000)
        )
        verdict = "ok" if many < 2 and many <= 1.5 * few else "SHORT"
        print(
            f"  {name:24}{many:.2f} GB at a million paths, "
            f"{many / few:.2f} times that at a tenth: {verdict}"
        )


if __name__ == "__main__":
    _report_peak(sys.argv[1], int(sys.argv[2]))
