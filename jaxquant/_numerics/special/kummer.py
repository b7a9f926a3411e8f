"""Kummer's confluent hypergeometric function 1F1, for complex arguments."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from .elementary import squared_modulus
from .gamma import STIRLING_SHIFT, log_gamma_ratio, stirling_remainder

# The series needs about 9 sqrt|z| terms on each side of its peak.
_MOST_TERMS = 30_000
_ASYMPTOTIC_TERMS = 36


def log_kummer(a: Array, b: Array, log_z: Array) -> Array:
    """The log of z^a Gamma(b - a)/Gamma(b) 1F1(a; b; -z), for Re b >= 1 and Re(b - a) >= 1.

    So scaled, the function tends to 1 as z grows. The phase is right modulo 2 pi, and derivatives are
    in forward mode only.
    """
    a, b, log_z = jnp.broadcast_arrays(a, b, log_z)
    z, c = jnp.exp(log_z), b - a - 1
    # Where the expansion converges, and the integral's other end adds nothing.
    far = (z.real > 1000) & (z.real > jnp.abs(z.imag)) & (c.real + 50 > jnp.abs(c.imag))
    far &= 400 * squared_modulus(a) < z.real**2
    far &= squared_modulus(a) ** 2 * squared_modulus(c) < squared_modulus(z + c) ** 2
    expansion = _log_expansion(
        jnp.where(far, a, 0.0), jnp.where(far, c, 0.0), jnp.where(far, z, 1.0)
    )
    near = jnp.where(far, 1.0, a), jnp.where(far, 2.0, b), jnp.where(far, 0.0, log_z)
    return jnp.where(far, expansion, _log_series(*near))


def _log_expansion(a: Array, c: Array, z: Array) -> Array:
    """Watson's lemma for z^a/Gamma(a) int_0^1 exp(-z t) t^(a - 1) (1 - t)^c dt.

    It expands (1 - t)^c exp(c t) in powers of t, so it holds even where c is as large as z.
    """
    inverse = 1 / (z + c)

    def add_term(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, term, total = carry
        k = i.astype(a.real.dtype)
        after = (a + k) * inverse * (k * term - c * (a + k - 1) * inverse * before) * (1 / (k + 1))
        return term, after, total + after

    zero = jnp.zeros_like(z)
    total = lax.fori_loop(jnp.asarray(0), _ASYMPTOTIC_TERMS, add_term, (zero, zero + 1, zero))[2]
    return jnp.log1p(total) - a * jnp.log1p(c / z)


def _log_series(a: Array, b: Array, log_z: Array) -> Array:
    """By Kummer's transformation, z^a sum_n exp(-z) z^n/n! Gamma(b - a + n)/Gamma(b + n).

    That is summed outwards from its largest term, so that nothing overflows. The error is small
    beside that term. Beyond |z| of about 1e7 the result is NaN.
    """
    z = jnp.exp(log_z)
    n = _peak(*lax.stop_gradient((b - a, b, z)))
    # z may have underflowed, but then the peak is the first term and no other needs this.
    nonzero = jnp.where(n > 0, z, 1.0)
    # Written about z = n + 1, the Poisson weight has no large parts to cancel.
    N = n + 1
    stirling = 0.5 * jnp.log(2 * math.pi * N) + stirling_remainder(N)
    rest = jnp.where(N > STIRLING_SHIFT, stirling, gammaln(N) - n * jnp.log(N) + N)
    poisson = n * jnp.log(nonzero / N) - (z - N) - rest
    total = _sum_from_peak(b - a, b, z, 1 / nonzero, n)
    return a * log_z + poisson + log_gamma_ratio(b + n, a) + jnp.log(total)


def _peak(a: Array, b: Array, z: Array) -> Array:
    """The index of the largest term of 1F1(a; b; z). The ratio of terms falls steadily."""
    z2, a_real, a_imag, b_real, b_imag = squared_modulus(z), a.real, a.imag, b.real, b.imag

    def bisect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        n, stride = carry
        last = n + stride - 1
        above = z2 * ((a_real + last) ** 2 + a_imag**2)
        below = ((b_real + last) ** 2 + b_imag**2) * (last + 1) ** 2
        return jnp.where(above > below, n + stride, n), stride / 2

    return lax.fori_loop(0, 24, bisect, (jnp.zeros_like(z2), jnp.asarray(2.0**23, z2.dtype)))[0]


def _sum_from_peak(a: Array, b: Array, z: Array, inverse_z: Array, peak: Array) -> Array:
    """The series of 1F1(a; b; z), over its term of index `peak`."""
    negligible = (jnp.finfo(peak.dtype).eps / 16) ** 2

    def unfinished(up: Array, down: Array) -> Array:
        return squared_modulus(up) + squared_modulus(down) > negligible

    def goes_on(carry: tuple[Array, ...]) -> Array:
        j, up, down, _ = carry
        return (j < _MOST_TERMS) & unfinished(up, down).any()

    def add_terms(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        j, up, down, total = carry
        n = peak + j
        rise = z * (a + n) * jnp.conj(b + n) * (1 / (squared_modulus(b + n) * (n + 1)))
        k = jnp.maximum(peak - j, 0.0)
        n = jnp.maximum(k - 1, 0.0)
        fall = inverse_z * (b + n) * jnp.conj(a + n) * (k / squared_modulus(a + n))
        return j + 1, up * rise, down * fall, total + up + down

    one = jnp.ones_like(z)
    start = jnp.zeros((), peak.dtype), one, one, -one
    _, up, down, total = lax.while_loop(goes_on, add_terms, start)
    # Terms that overflow leave the loop as NaN or infinity, neither of which is a sum.
    failed = unfinished(up, down) | ~jnp.isfinite(total)
    return jnp.where(failed, complex(math.nan, math.nan), total)
