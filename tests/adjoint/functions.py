"""Volatilities with many parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxquant as jq


class Table(eqx.Module):
    """Bilinear in the time up to 1, and in the log of the spot over 100 between -1 and 1."""

    values: jax.Array

    def __call__(self, spot, time):
        rows, columns = self.values.shape
        place = [time * (rows - 1), (jnp.log(spot / 100) + 1) / 2 * (columns - 1)]
        return jax.scipy.ndimage.map_coordinates(self.values, place, order=1, mode="nearest")


def table(rows=4, columns=8):
    values = 0.2 + 0.03 * np.random.default_rng(0).random((rows, columns))
    return jq.LocalVolatility(Table(values))


def term_structure(count=40):
    times = np.linspace(1, count, count) / count
    return jq.TermBlackScholes(times, 0.2 + 0.02 * np.cos(5 * times))
