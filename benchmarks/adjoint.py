"""What a gradient in very many inputs costs, in prices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquant as jq

from .harness import agree, duration, timed

MARKET, KEY = jq.Market(100, 0.03), jax.random.key(0)
PRODUCTS = {
    "Asian": jq.Asian(100, 1, 12),
    "barrier": jq.Barrier(100, 1, 130, "up", "out", 250),
    "continuous barrier": jq.Barrier(100, 1, 130, "up", "out", None),
}


class Table(eqx.Module):
    values: Array

    def __call__(self, spot: Array, time: Array) -> Array:
        rows, columns = self.values.shape
        place = [time * (rows - 1), (jnp.log(spot / 100) + 1) / 2 * (columns - 1)]
        return jax.scipy.ndimage.map_coordinates(self.values, place, order=1, mode="nearest")


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, spot: Array, time: Array) -> Array:
        return 0.2 * jnp.exp(self.layers(jnp.stack([jnp.log(spot / 100), time]))[0])


class NetworkInTransform(jq.AbstractFourierModel):
    weights: Array = jq.parameter(vector=True)

    def log_cf(self, u: Array, t: Array) -> Array:
        a, b, c = self.weights.reshape(3, -1)
        variance = 0.04 * t * jnp.exp(jnp.tanh(a * t + b) @ c / c.size)
        return jq.Heston(0.02, 1, 0.02, 0.4, -0.6).log_cf(u, t) - variance / 2 * (u * u + 1j * u)


def table(rows: int, columns: int) -> jq.LocalVolatility:
    return jq.LocalVolatility(Table(0.2 + 0.01 * jax.random.uniform(KEY, (rows, columns))))


def term_structure(count: int) -> jq.TermBlackScholes:
    times = np.arange(1, count + 1) / count
    return jq.TermBlackScholes(times, 0.2 + 0.02 * np.cos(5 * times))


def _row(title: str, f: Callable[[Any], Array], inputs: Any, most: float | None = 6) -> None:
    calls = [lambda run=run: run(inputs) for run in (jax.jit(f), jax.jit(jax.value_and_grad(f)))]
    first = timed(calls[1])
    agree("Values", calls[0](), calls[1]()[0], 1e-9 * abs(calls[0]()))
    rounds = [[timed(call) for call in calls] for _ in range(5)]
    price, both = map(min, zip(*rounds, strict=True))
    verdict = f"   at most {most}: {'ok' if both <= most * price else 'SHORT'}" if most else ""
    print(
        f"  {title:44}{duration(both)}{both / price:7.1f} x   compile {first - both:4.1f} s{verdict}",
        flush=True,
    )


def simulation() -> None:
    network = jq.LocalVolatility(Network(eqx.nn.MLP(2, 1, 30, 2, jnp.tanh, key=KEY)))
    models = {
        "1,000 table entries": (table(20, 50), 65_536),
        "10,000 table entries": (table(50, 200), 65_536),
        "1,051 network weights": (network, 8192),
        "1,000 volatilities": (term_structure(1000), 65_536),
        "10,000 volatilities": (term_structure(10_000), 65_536),
    }
    print("\nValue and gradient by simulation over 250 steps, against the value alone")
    for name, (model, paths) in models.items():
        method = jq.MonteCarlo(KEY, paths, steps_per_year=250)
        for kind, product in PRODUCTS.items():
            _row(
                f"{name}, {kind}", lambda m, p=product, mc=method: jq.price(m, p, MARKET, mc), model
            )


def others() -> None:
    quotes = jq.datasets.eurostoxx50()
    method = jq.MonteCarlo(KEY, 65_536, steps_per_year=250)
    book = [*PRODUCTS.values(), jq.European(np.linspace(80, 120, 9)[:, None], [0.25, 0.5, 1.0])]
    curve = jq.Market(100, jq.Curve(np.linspace(0.001, 1, 1000), np.linspace(0.02, 0.04, 1000)))
    bermudan, american = jq.Bermudan(100, 1, 50, is_call=False), jq.American(100, 1, is_call=False)
    heston = jq.Heston(0.04, 1.5, 0.04, 0.4, -0.6)

    def value(model: Any) -> Array:
        return sum((x.sum() for x in jq.price(model, book, MARKET, method)), jnp.zeros(()))

    def loss(model: Any) -> Array:
        return ((jq.price(model, quotes.options, quotes.market) - quotes.price) ** 2).sum()

    print("\nValue and gradient in about 1,000 inputs, against the value alone")
    _row("A book of 30 contracts, by simulation", value, table(20, 50), None)
    _row("A surface, by transform", loss, NetworkInTransform(jax.random.normal(KEY, (999,))), None)
    _row(
        "A Bermudan, by BackwardCOS",
        lambda x: jq.price(jq.BlackScholes(0.2), bermudan, x),
        curve,
        None,
    )
    _row("An American, by VarianceGrid", lambda x: jq.price(heston, american, x), curve, None)
