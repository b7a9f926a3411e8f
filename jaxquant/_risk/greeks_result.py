"""`Greeks`, and how they are laid out as rows and columns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core.conversion import is_traced
from .._core.display import as_table, as_text, brief, module_repr

if TYPE_CHECKING:
    import pandas as pd


class Greeks(eqx.Module):
    """A price and its derivatives, as `greeks` returns them.

    Each is per unit of its input, so divide `vega` by 100 for a volatility point, and `rho` by
    10,000 for a basis point. Each has the price's shape, and then any further axes that are named
    below. Those that `only` left out are None.

    Attributes:
        price: The present value, in the currency of the spot.
        delta: The derivative in the spot. Under a `MultiAsset` it has a last axis of assets.
        gamma: The second derivative in the spot. Under a `MultiAsset` it has two axes of assets.
        vega: The derivative in today's volatility, as the model's docstring defines it, or NaN if
            the model defines none. Under a `MultiAsset` it has a last axis of assets.
        theta: The change per year of calendar time. Every future date draws nearer, ex-dates too,
            and the spot, the curves and the model's parameters stay as they are.
        rho: The derivative in a parallel shift of the continuously compounded interest rates.
        dividend_rho: The derivative in a parallel shift of the dividend yields. Under a
            `MultiAsset` it has a last axis of assets.
        model: A model whose fields hold the derivative in each parameter. Its knots are None, and
            without `nodes=True` so are tables that are not calibrated, such as that from `dupire`.
        error: Under Monte Carlo, `Greeks` that hold each field's standard error. Otherwise None.
        market: With `nodes=True`, a market that holds the derivative in each zero rate of each
            curve, and in each cash dividend. Its spot, its knots and its ex-dates are None. Under a
            `MultiAsset` it is a list by asset, whose first market holds the derivatives in rates.
        dividends: The derivative in the amount of each cash dividend, along a further last axis, or
            None if the market has none. Under a `MultiAsset` it is a list by asset.
        correlation: Under a `MultiAsset`, the derivative in each pair's correlation, along two axes
            of assets. Both of the pair's entries in the matrix move together. Otherwise None.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    dividend_rho: Array
    model: Any
    error: "Greeks | None" = None
    market: Any = None
    dividends: Any = None
    correlation: Any = None

    def to_frame(self: Any) -> "pd.DataFrame":
        """A table with a row for each contract, and a column for each derivative.

        A book's Greeks are in a plain list or dict. For those, call `Greeks.to_frame(book)`.

        Returns:
            Columns such as `delta`, `model.kappa` and, for several assets, `gamma[0, 1]`. Under
            Monte Carlo each has a companion such as `delta_error`. The index is the contract's
            place in its flattened batch, and for a book also the product's key.

        Example:
            >>> model, market = jq.BlackScholes(0.2), jq.Market(100.0, rate=0.05)
            >>> found = jq.greeks(model, jq.European([100.0, 110.0], 1.0), market, only="delta")
            >>> print(found.to_frame().round(2))
                      price  delta
            contract
            0         10.45   0.64
            1          6.04   0.45
        """
        return _book_frame(self)

    def __repr__(self) -> str:
        return as_text("Greeks", _rows(self)) if _is_printable(self) else module_repr(self)

    def _repr_html_(self) -> str:
        if _is_printable(self) and self.price.ndim and self.price.size:
            return self.to_frame().to_html(max_rows=20, max_cols=24)
        return as_table("Greeks", _rows(self) if _is_printable(self) else [[repr(self)]])


def _is_printable(found: Greeks) -> bool:
    return isinstance(found.price, Array | np.ndarray) and not is_traced(found)


def _label(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _arrays(greeks: Greeks) -> dict[str, np.ndarray]:
    """Each derivative by a name such as `model.kappa`, without the errors."""
    leaves = jax.tree.leaves_with_path(dataclasses.replace(greeks, error=None))
    return {_label(path): np.asarray(x) for path, x in leaves}


def _rows(greeks: Greeks) -> list[tuple[str, str, str]]:
    errors = {} if greeks.error is None else _arrays(greeks.error)
    return [
        (name, brief(x), f"+- {brief(errors[name], 2)}" if name in errors else "")
        for name, x in _arrays(greeks).items()
    ]


def _book_frame(book: Any) -> "pd.DataFrame":
    """The table of one `Greeks`, or of a container of them."""
    import pandas as pd

    if is_traced(book):
        raise ValueError(
            "to_frame needs Greeks whose values are known, outside jax.jit, vmap and grad"
        )
    if isinstance(book, Greeks):
        return _frame(book)
    if not isinstance(book, dict | list | tuple) or not book:
        raise TypeError(f"to_frame needs Greeks, or a list or dict of them, got {book!r}")
    # JAX would sort a dict's keys, where a table should keep the order that it has.
    parts = book.items() if isinstance(book, dict) else enumerate(book)
    frames = {key: _book_frame(part) for key, part in parts}
    if len({frame.index.nlevels for frame in frames.values()}) > 1:
        raise ValueError("to_frame needs a book whose products are all nested equally deep")
    return pd.concat(frames, names=["product"])


def _frame(greeks: Greeks) -> "pd.DataFrame":
    import pandas as pd

    shape, columns = np.shape(greeks.price), {}
    errors = {} if greeks.error is None else _arrays(greeks.error)
    for name, x in _arrays(greeks).items():
        for index in np.ndindex(x.shape[len(shape) :]):
            label = f"{name}{list(index) or ''}"
            columns[label] = x[..., *index].ravel()
            if name in errors:
                columns[f"{label}_error"] = errors[name][..., *index].ravel()
    return pd.DataFrame(columns).rename_axis("contract")
