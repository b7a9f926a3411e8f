"""The directions in which `greeks` moves a model and a market, and how their slopes are laid out."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.derivatives import select, shifted
from .._core.parameters import parameters, replace
from .._market.market import Market, Markets, shift_market
from .._models.base import AbstractModel
from .._models.vega import raise_volatility

FIRST_ORDER = "delta", "vega", "theta", "rho", "dividend_rho", "correlation"
# These place the nodes of a curve or a table, and are no sensitivities.
_GRID_FIELDS = "times", "unit", "spacing"


class Moves(NamedTuple):
    """The moves behind the fields `names` of `Greeks`.

    A shift is one flat vector. It holds the moves for the names in `FIRST_ORDER`, and then one for
    each entry of each parameter that has a derivative of its own.
    """

    names: tuple[str, ...]

    def count(self, model: AbstractModel, market: Market) -> int:
        leaves = select((model, market), self._moving(model, market))
        return sum(map(math.prod, self._shapes(model).values())) + sum(leaf.size for leaf in leaves)

    def apply(self, model: Any, market: Market, shift: Array) -> tuple[Any, Market, Array]:
        """The model, the market and the elapsed time after `shift`."""
        moves, rest = self._split(model, shift)
        model, market = shifted((model, market), self._moving(model, market), rest)
        if "vega" in moves and model._is_joint:
            model = replace(
                model, {"models": tuple(map(raise_volatility, model._assets, moves["vega"]))}
            )
        elif "vega" in moves:
            model = raise_volatility(model, moves["vega"])
        if "correlation" in moves:
            change = _as_matrix(moves["correlation"], len(model._assets))
            model = replace(model, {"correlation": model.correlation + change})
        market = shift_market(
            market, *(moves.get(x, 0.0) for x in ("delta", "rho", "dividend_rho"))
        )
        return model, market, moves.get("theta", jnp.zeros(()))

    def read(self, model: AbstractModel, market: Market, slopes: Array) -> dict[str, Any]:
        """Fields of `Greeks`, from slopes with the directions as their last axis."""
        found, rest = self._split(model, slopes)
        lacks_vega = np.array([x.shift_volatility(jnp.zeros(())) is None for x in model._assets])
        if "vega" in found and lacks_vega.any():
            found["vega"] = jnp.where(
                lacks_vega if model._is_joint else True, jnp.nan, found["vega"]
            )
        if "correlation" in found:
            found["correlation"] = _as_matrix(found["correlation"], len(model._assets))
        leaves, structure = jax.tree.flatten((model, market))
        by_leaf = []
        for leaf, moves in zip(leaves, self._moving(model, market), strict=True):
            block, rest = jnp.split(rest, [leaf.size], -1) if moves else (None, rest)
            by_leaf.append(None if block is None else block.reshape(slopes.shape[:-1] + leaf.shape))
        in_model, in_market = structure.unflatten(by_leaf)
        parts = {"model": in_model, "market": in_market, "dividends": _amounts(in_market)}
        if isinstance(market, Markets):
            first, *others = in_market.assets
            first = eqx.tree_at(
                lambda m: m.rate, first, in_market.rate, is_leaf=lambda x: x is None
            )
            parts |= {
                "market": [first, *others],
                "dividends": list(map(_amounts, in_market.assets)),
            }
        return found | {name: part for name, part in parts.items() if name in self.names}

    def _shapes(self, model: AbstractModel) -> dict[str, tuple[int, ...]]:
        """The shape of the move for each name in `FIRST_ORDER`."""
        count = len(model._assets)
        shapes: dict[str, tuple[int, ...]] = {"correlation": (count * (count - 1) // 2,)}
        if model._is_joint:
            shapes |= dict.fromkeys(("delta", "vega", "dividend_rho"), (count,))
        return {name: shapes.get(name, ()) for name in self.names if name in FIRST_ORDER}

    def _split(self, model: AbstractModel, x: Array) -> tuple[dict[str, Any], Array]:
        """The parts of the last axis that are of first order, and the rest of it."""
        found, start = {}, 0
        for name, shape in self._shapes(model).items():
            found[name] = x[..., start : start + shape[0]] if shape else x[..., start]
            start += math.prod(shape)
        return found, x[..., start:]

    def _moving(self, model: AbstractModel, market: Market) -> list[bool]:
        """Which leaves of the model and then of the market have derivatives of their own."""
        in_model = dict.fromkeys(self._fixed_tables(model), False)
        if model._is_joint:
            in_model["correlation"] = False
        in_market = dict.fromkeys(self._fixed_tables(market), False)
        for name, _, _ in parameters(market):
            # Several assets share the rate of their `Markets`, which has no yield of its own.
            is_unused = model._is_joint and (name == "dividend" or name.split(".")[2:3] == ["rate"])
            if is_unused or name.endswith("spot"):
                in_market[name] = False
            elif "dividends" in self.names and name.endswith(".amounts"):
                in_market[name] = True
        return [
            *_leaf_flags(model, "model" in self.names, in_model),
            *_leaf_flags(market, "market" in self.names, in_market),
        ]

    def _fixed_tables(self, module: Any) -> list[str]:
        """The fields that place a table's nodes, and unless nodes are wanted its values too."""
        held = {name: domain for name, _, domain in parameters(module) if not domain.calibrated}
        return [
            name
            for name, domain in held.items()
            if name.rpartition(".")[2] in _GRID_FIELDS
            or (domain.vector and "market" not in self.names)
        ]


def _leaf_flags(module: Any, default: bool, exceptions: dict[str, bool]) -> list[bool]:
    return jax.tree.leaves(replace(jax.tree.map(lambda _: default, module), exceptions))


def _amounts(market: Market) -> Array | None:
    return market.cash_dividends and market.cash_dividends.amounts


def _as_matrix(pairs: Array, count: int) -> Array:
    """The symmetric matrices with these entries above a diagonal of zeros."""
    upper = (
        jnp.zeros((*pairs.shape[:-1], count, count)).at[..., *np.triu_indices(count, 1)].set(pairs)
    )
    return upper + upper.mT
