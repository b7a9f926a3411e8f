"""The extended SSVI surface of Hendriks and Martini (2019).

At the log-moneyness k, the total variance is

    w = (theta + chi k + sqrt((theta + chi k)^2 + (psi^2 - chi^2) k^2))/2,

where chi is their rho psi. The three parameters are linear in time from 0 to the first expiry and
between expiries. After the last, theta grows in proportion to time and the others stay.

To see when there is no arbitrage, write a = (psi + chi)/2 and b = (psi - chi)/2 for the slopes of
the wings. Then (w - a k)(w + b k) = theta w, and r = (w + b k)/(w - a k) runs over (0, inf) with k.

Butterflies. The density has the sign of g = h^2 - w_k^2 (1/w + 1/4)/4 + w_kk/2, in which w_kk > 0,
h = 1 - k w_k/(2 w) = (r + 1)(a r + b)/(2 (a r^2 + b)) > 1/2, |w_k| <= 2 psi h, and
w_k^2/w <= psi^2 h^2/theta. So g > (1 - c)/4, where

    c = psi^2 (1 + theta)/(4 theta).                                                           (1)

The set c <= constant is convex and touches the origin, so it holds the lines between expiries.

Calendars. With primes for slopes in time, w' has the sign of
psi theta'/theta + a' r + b'/r - a' - b'. If a' and b' are not negative, the least value of that is
psi theta'/theta - (sqrt(a') - sqrt(b'))^2, and the square is at most |chi'|. So w' > 0 where

    |chi'| <= psi'  and  |chi'| < theta' psi/theta.                                            (2)

Along a line psi/theta moves towards psi'/theta', so with |chi'| < psi' it is enough that (2) holds
where the line starts.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.conversion import is_traced
from ..._core.host import namespace
from ..._market.black import black
from .frame import side_of


def total_variance(k: Array, theta: Array, psi: Array, chi: Array) -> Array:
    line = theta + chi * k
    return (line + jnp.sqrt(line**2 + (psi - chi) * (psi + chi) * k**2)) / 2


def slack(slices: Any, share: float, least_growth: Any) -> Any:
    """Six numbers for each row (theta, psi, chi), which if all positive exclude arbitrage.

    Args:
        share: How much of each bound in (1) and (2) may be used, up to 1.
        least_growth: The part of each theta that must have accrued since the expiry before.
    """
    xp = namespace(slices)
    theta, psi, _ = slices.T
    d_theta, d_psi, d_chi = (slices - xp.concatenate([0 * slices[:1], slices[:-1]])).T
    phi = psi / theta
    room = share * d_theta * xp.concatenate([phi[:1], phi[:-1]])
    butterfly = 4 * share * theta / (1 + theta) - psi**2
    calendar = share * d_psi - d_chi, share * d_psi + d_chi, room - d_chi, room + d_chi
    return xp.stack([butterfly, *calendar, d_theta - least_growth * theta], axis=1)


class EssviSlices(NamedTuple):
    times: Array
    # A row (theta, psi, chi) for each time.
    rows: Array

    def check(self) -> None:
        if self.times.ndim != 1 or not self.times.size or self.rows.shape != (self.times.size, 3):
            raise ValueError("An eSSVI Surface needs theta, psi and chi for each of its times")
        if is_traced(self.rows):
            return
        rows = np.asarray(self.rows)
        if not ((rows[:, 0] > 0).all() and (slack(rows, 1.0, 0.0) > 0).all()):
            raise ValueError(
                "The slices of an eSSVI Surface break the bounds that exclude arbitrage"
            )

    def variance(self, x: Array, t: Array) -> Array:
        times, rows = jnp.pad(self.times, (1, 0)), jnp.pad(self.rows, ((1, 0), (0, 0)))
        late = rows[-1:] / times[-1] * jnp.array([[1.0, 0.0, 0.0]])
        slopes = jnp.concatenate([jnp.diff(rows, axis=0) / jnp.diff(times)[:, None], late])
        at = jnp.searchsorted(self.times, t, side="left", method="compare_all")
        now = (rows[at, i] + (t - times[at]) * slopes[at, i] for i in range(3))
        return total_variance(jnp.log(x), *now)

    def time_value(self, x: Array, t: Array) -> Array:
        return black(jnp.ones_like(x), x, jnp.sqrt(self.variance(x, t)), side_of(x))

    def volatility(self, x: Array, t: Array) -> Array:
        return jnp.sqrt(self.variance(x, t) / t)
