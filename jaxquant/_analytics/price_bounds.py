"""A lower and an upper bound on the price of early exercise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.compiling import standard_promotion
from .._core.conversion import is_traced
from .._core.derivatives import nan_unless, refuse_derivative
from .._core.descriptions import known
from .._market.market import Market
from .._methods.montecarlo.exercise.contract import Exercisable
from .._methods.montecarlo.exercise.policy import Policy, fit_policy
from .._methods.montecarlo.exercise.value import follow
from .._methods.montecarlo.method import MonteCarlo
from .._methods.montecarlo.replicates import summarise
from .._methods.results import Estimate
from .._models.base import AbstractModel
from .._models.memory import map_paths
from .._numerics.random.sources import Source
from .._numerics.random.streams import Streams
from .._pricing.checks import check_model_and_market, check_shapes
from .._pricing.dispatch import Call, method_for
from .._pricing.evaluate import Scrutiny, explain_failure, judge
from .._products.base import AbstractPathProduct, AbstractProduct, contract_terms
from .._products.batch import each_contract
from .._products.early_exercise import American, Bermudan

# A block has this many paths. On each date they branch into mirrored pairs, of which the first
# carries the path on and the others estimate a conditional mean.
_OUTER, _BRANCHES = 64, 130


class PriceBounds(NamedTuple):
    """Two estimates between which the true price lies, up to their standard errors.

    Attributes:
        lower: The value of following the fitted policy of exercise, with its standard error.
        upper: The dual bound, with its standard error.
    """

    lower: Estimate
    upper: Estimate


def price_bounds(
    model: AbstractModel, product: Bermudan | American, market: Market, method: MonteCarlo
) -> PriceBounds:
    """Bounds on a Bermudan or American price, under any model of one asset that can be simulated.

    The lower is what `estimate` gives (Longstaff and Schwartz, 2001). The upper is
    E[max_k (Z_k - M_k)], with Z the discounted payoff and M the martingale part of the fitted value
    (Rogers, 2002; Haugh and Kogan, 2004). For an American it also covers exercise between the
    simulated dates. Neither has derivatives.

    Args:
        model: The model to simulate.
        product: A `Bermudan` or an `American`, whose fields may be arrays.
        market: The spot, rates and dividends.
        method: A `MonteCarlo` without `sobol`, `controls`, `devices` or `progress`. The upper bound
            follows one path for every 64 of its `paths`, and on each date branches that path into
            antithetic pairs.

    Returns:
        The `lower` and the `upper` bound, each an `Estimate` with the shape of the price.
    """
    check_model_and_market(model, market)
    if not isinstance(product, AbstractProduct) or isinstance(product, AbstractPathProduct):
        raise TypeError(f"price_bounds needs one Bermudan or American, got {product!r}")
    if not isinstance(method, MonteCarlo):
        raise TypeError(f"price_bounds needs a MonteCarlo(key, paths), got {method!r}")
    method_for(model, product, market, method)
    if method.sobol or method.devices is not None or method.progress:
        raise ValueError("price_bounds does not take MonteCarlo's sobol, devices or progress")
    bounds = _bounds(model, product, market, method)
    if not is_traced(bounds) and jnp.isnan(bounds.upper.value).any():
        explain_failure(Call(model, product, market, method), Scrutiny())
        raise ValueError(f"The upper bound under {type(model).__name__} is not finite")
    return bounds


@jax.jit
@standard_promotion()
def _bounds(model: Any, product: Any, market: Market, method: MonteCarlo) -> PriceBounds:
    check_shapes(model, [product], market)
    message = "Price bounds have no derivatives. Differentiate `price` instead."
    model, product, market = refuse_derivative((model, product, market), message)

    def one(product: Any, market: Market) -> PriceBounds:
        contract = Exercisable.of(model, product, market, method)
        policy = fit_policy(contract)
        lower = follow(contract, policy).estimate()
        return PriceBounds(
            lower, _dual(contract, policy, known(contract_terms(product).exercise).is_american)
        )

    bounds = each_contract(one, product, market)
    (_, lower_ok), (_, upper_ok) = judge(model, [product] * 2, market, method, bounds, Scrutiny())
    return jax.tree.map(lambda x: nan_unless(lower_ok & upper_ok, x), bounds)


def _dual(contract: Exercisable, policy: Policy, any_time: bool) -> Estimate:
    """The upper bound. With `any_time` it also covers exercise between the simulated dates."""
    walk, size = contract.walk, _OUTER * _BRANCHES
    key = jax.random.fold_in(walk.method.key, 0xD0A1)
    blocks = -(-walk.method.paths // (64 * _OUTER))

    def trunk(x: Array) -> Array:
        return x[::_BRANCHES]

    def add_block(block: Array, total: Array) -> Array:
        index = jnp.arange(size)
        streams = Streams.start(jax.random.fold_in(key, block), index // 2)
        source = Source(streams, jnp.zeros((), int), walk.method.full_precision, index % 2 == 1)

        def visit(i: Array, walked: tuple) -> tuple:
            last, martingale, best = walked
            at = contract.advance(last, i, source)
            now, before = walk.observe(at), walk.observe(last)
            payoff = contract.payoff_on(i, now.spot)
            waiting = policy.continuation(contract, i, now.spot, contract.factors(at))
            value = (now.discount * jnp.maximum(payoff, waiting)).reshape(_OUTER, _BRANCHES)
            martingale += value[:, 0] - value[:, 2:].mean(1)
            reward = now.discount * payoff
            if any_time:
                # Putting exercise off until this date loses at most the interest and dividends.
                interest = contract.strike * (before.discount - now.discount)
                paid = now.discount * now.spot * (contract.dividends(last.time, at.time) - 1)
                reward += jnp.maximum(-contract.sign * interest, 0.0)
                reward += jnp.maximum(contract.sign * paid, 0.0)
            at = map_paths(lambda x: jnp.repeat(trunk(x), _BRANCHES, axis=0) if x.ndim else x, at)
            return at, martingale, jnp.maximum(best, trunk(reward) - martingale)

        best = jnp.where(contract.today, contract.payoff(walk.market.spot), -jnp.inf)
        start = walk.start(size), jnp.zeros(_OUTER), jnp.full(_OUTER, best)
        return total + lax.fori_loop(0, walk.grid.size, visit, start)[2]

    return summarise(lax.fori_loop(0, blocks, add_block, jnp.zeros(_OUTER)) / blocks)
