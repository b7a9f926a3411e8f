"""The result of a calibration."""

import html
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core.conversion import is_traced
from .._core.display import as_table, as_text, module_repr
from .._core.parameters import parameters
from .._quotes.quotes import Quotes

if TYPE_CHECKING:
    import pandas as pd

# A longer vector of parameters is printed as one row.
_MOST_ROWS = 50


class Fit(eqx.Module):
    """A calibrated model, with the measures of fit of Schoutens, Simons and Tistaert (2004).

    The measures ignore any weights. Errors in price are in the currency of the spot, and errors in
    volatility are decimals, so 0.01 is one volatility point.

    Attributes:
        model: The model with its fitted parameters.
        converged: Whether the loss is stationary at the model, within its bounds.
        steps: How many trial points the optimiser priced, over all its starts.
        rmse: The root mean square error of the prices.
        aae: The average absolute error of the prices.
        ape: `aae` as a fraction of the average quoted price.
        arpe: The average of each absolute error as a fraction of its quoted price.
        vol_rmse: The root mean square error of the implied volatilities.
        vol_errors: Each quote's error in implied volatility, model less market. A time value below
            1e-9 of the spot has no meaningful volatility, so that much is added to both prices.
        price_errors: Each quote's error in price, model less market.
        residuals: The objective's residuals, before any weights.
        loss: The value of the `CalibrationLoss` at the model, with its weights and any penalty.
        inside_spread: The share of model prices between bid and ask, or None without those.
        free: The names of the parameters that were fitted.
    """

    model: Any
    converged: Array
    steps: Array
    rmse: Array
    aae: Array
    ape: Array
    arpe: Array
    vol_rmse: Array
    vol_errors: Array
    price_errors: Array | None = None
    residuals: Array | None = None
    loss: Array | None = None
    inside_spread: Array | None = None
    # These two have an entry for each number in the free parameters.
    _errors: Any = None
    _at_bound: Any = None
    free: tuple[str, ...] = eqx.field(static=True, default=())

    def _by_name(self, entries: Any) -> dict[str, Any]:
        shapes = {name: np.shape(value) for name, value, _ in parameters(self.model)}
        entries = entries if is_traced(entries) else np.asarray(entries)
        batch, found, start = np.shape(self.rmse), {}, 0
        for name in self.free:
            size = int(np.prod(shapes[name][len(batch) :]))
            found[name] = entries[..., start : start + size].reshape(shapes[name])[()]
            start += size
        return found

    @property
    def standard_errors(self) -> dict[str, Any]:
        """The standard error of each free parameter, by name and in the parameter's own units.

        It is infinite if the quotes do not determine the parameter, and NaN on a bound. The
        residuals are taken to be independent noise, which a model's misfit rarely is.
        """
        return self._by_name(self._errors)

    @property
    def at_bounds(self) -> tuple[str, ...]:
        """The names of the parameters that rest on a bound, or on the Feller condition."""
        return tuple(name for name, on in self._by_name(self._at_bound).items() if on.any())

    def _is_printable(self) -> bool:
        leaves = jax.tree.leaves(self)
        arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
        return arrays and not is_traced(leaves) and np.shape(self.rmse) == ()

    def _table(self) -> tuple[str, list[tuple[str, str, str]]]:
        state = "converged" if self.converged else "NOT converged"
        title = (
            f"{type(self.model).__name__} fitted to {len(self.vol_errors)} quotes: "
            f"{state} after {int(self.steps)} steps"
        )
        errors, bound, rows = self.standard_errors, self._by_name(self._at_bound), []
        for name, value, _ in parameters(self.model):
            if np.size(value) > _MOST_ROWS:
                span = f"{np.min(value):.3g} to {np.max(value):.3g}"
                note = f"{np.size(value):,} values" + ("" if name in errors else ", fixed")
                rows.append((name, span, note))
                continue
            for index, x in np.ndenumerate(np.asarray(value)):
                if name not in errors:
                    note = "fixed"
                elif bound[name][index]:
                    note = "at a bound"
                elif np.isinf(errors[name][index]):
                    note = "undetermined"
                else:
                    note = f"+- {errors[name][index]:.2g}"
                rows.append((f"{name}{list(index) or ''}", f"{x:.6g}", note))
        rows.append(("price RMSE", f"{float(self.rmse):.4g}", ""))
        rows.append(("vol RMSE", f"{100 * float(self.vol_rmse):.4g}", "vol points"))
        if self.inside_spread is not None:
            rows.append(("inside spread", f"{float(self.inside_spread):.1%}", ""))
        return title, rows

    def __repr__(self) -> str:
        return as_text(*self._table()) if self._is_printable() else module_repr(self)

    def _repr_html_(self) -> str:
        return (
            as_table(*self._table())
            if self._is_printable()
            else f"<pre>{html.escape(repr(self))}</pre>"
        )

    def to_frame(self, quotes: Quotes | None = None) -> "pd.DataFrame":
        """The fit's errors, with a row for each quote.

        Args:
            quotes: The quotes that were fitted. If they are given, their columns come first.

        Returns:
            The columns `vol_error` and `price_error`, model less market, and the objective's
            `residual`.
        """
        import pandas as pd

        if not self._is_printable():
            raise ValueError("to_frame needs one fit, outside jax.jit, vmap and grad")
        count = len(self.vol_errors)
        if quotes is not None and len(quotes) != count:
            raise ValueError(f"The fit is to {count} quotes, but {len(quotes)} were given")
        columns = {
            "vol_error": self.vol_errors,
            "price_error": self.price_errors,
            "residual": self.residuals,
        }
        # An objective of the user's own may have any number of residuals.
        frame = pd.DataFrame(
            {k: np.asarray(x) for k, x in columns.items() if np.shape(x) == (count,)}
        )
        return frame if quotes is None else quotes.to_frame().join(frame)
