"""Model risk: the same contracts under several models that fit the same quotes."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._calibration.calibrate import calibrate
from .._calibration.fit import Fit
from .._calibration.inputs import check_quotes, starting_model
from .._calibration.simulated import needs_simulation
from .._core.threads import map_on_cores
from .._methods.base import AbstractMethod
from .._pricing.dispatch import Call
from .._pricing.fallback import check_priceable
from .._pricing.price import shown_price
from .._quotes.quotes import Quotes
from .greeks import greek_names
from .greeks import greeks as find_greeks
from .names import by_name, model_name, model_of

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = "rmse", "aae", "ape", "arpe", "vol_rmse", "converged"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several models' fits, and their values for the same contracts, as `compare` returns them.

    Attributes:
        fits: Each model's `Fit`, by name.
        products: The products that were valued, by name.
        table: The price and Greeks, in a row for each product, contract and model. A contract is a
            flat index into its product's batch. Monte Carlo adds standard errors, in columns such
            as `price_error`.
    """

    fits: dict[str, Fit]
    products: dict[str, Any]
    table: "pd.DataFrame"

    @property
    def quality(self) -> "pd.DataFrame":
        """A row for each model, with the measures of its `Fit` and whether that converged."""
        import pandas as pd

        rows = [[np.asarray(getattr(f, x)).item() for x in _MEASURES] for f in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="model"), list(_MEASURES))

    @property
    def spread(self) -> "pd.DataFrame":
        """For each contract, the highest price and Greeks over the models less the lowest.

        The column `relative` is the spread of the price over the size of the mean price.
        """
        values: Any = self.table[[name for name in self.table if not str(name).endswith("_error")]]
        contracts = values.groupby(level=["product", "contract"], sort=False)
        spread = (contracts.max() - contracts.min()).where(contracts.count() == len(self.fits))
        return spread.assign(relative=spread["price"] / contracts["price"].mean().abs())

    def _summary(self) -> dict[str, Any]:
        prices: Any = self.table["price"].unstack("model").loc[self.spread.index, list(self.fits)]
        return {"Fits": self.quality, "Prices": prices, "Spread": self.spread}

    def __repr__(self) -> str:
        return "\n\n".join(f"{title}\n{table}" for title, table in self._summary().items())

    def _repr_html_(self) -> str:
        parts = self._summary().items()
        return "".join(f"<h4>{title}</h4>{table.to_html(max_rows=60)}" for title, table in parts)


def compare(
    models: Any,
    products: Any,
    quotes: Quotes,
    method: AbstractMethod | None = None,
    *,
    greeks: str | Iterable[str] = ("delta", "vega"),
    progress: bool = False,
    fallback: AbstractMethod | None = None,
    **calibration: Any,
) -> Comparison:
    """Measure model risk: fit several models to the same quotes, and value products under each.

    This is the study of Schoutens, Simons and Tistaert (2004). The models run on all cores.

    Args:
        models: A list or dict of starting models, model classes, or `Fit`s that are used as they
            are. A dict's keys name them, and otherwise their classes do.
        products: A product, or a list or dict of them, which are named in the same way.
        quotes: The quotes to fit. The products are valued in their market.
        method: How to value the products. By default it is the best method that needs no
            simulation. Under `MonteCarlo` all models use the same key, and a model that has no
            other method for Europeans is also fitted by that simulation.
        greeks: The fields of `Greeks` to add to the price, from `"delta"`, `"gamma"`, `"vega"`,
            `"theta"`, `"rho"` and `"dividend_rho"`. Give `()` for prices alone.
        progress: Show on stderr how many models are done.
        fallback: A method for the products that the first one cannot price. A simulation given
            here also fits the models that need one.
        **calibration: Keywords of `calibrate`, such as `objective`, for every model.

    Returns:
        The fits, and a table of each contract's price and Greeks under each model.
    """
    import pandas as pd

    check_quotes(quotes, needs_spread=False)
    models, products = by_name("models", models, model_name), by_name("products", products)
    if "model" in (names := greek_names(() if greeks is None else greeks)):
        raise ValueError("Models have different parameters, so greeks cannot include 'model'")
    if name := next((x for x in names if x in ("dividends", "correlation")), None):
        raise ValueError(f"A table has one number in each cell, so greeks cannot include {name!r}")
    contracts = list(products.values())
    # Refuse what cannot be priced before any time goes into fitting.
    for model in models.values():
        call = Call(starting_model(model_of(model), quotes), contracts, quotes.market, method)
        check_priceable(call, fallback)

    def fitted(model: Any) -> Fit:
        simulations = (each for each in (method, fallback) if each is not None and each._is_random)
        by = next(simulations, None) if needs_simulation(model, quotes) else None
        return calibrate(model, quotes, method=by, **calibration)

    def run(name: str) -> tuple[Fit, list[dict[str, Any]]]:
        with naming_errors(name):
            given = models[name]
            fit = given if isinstance(given, Fit) else fitted(given)
            columns = _columns(names, Call(fit.model, contracts, quotes.market, method), fallback)
            return fit, [{key: np.asarray(x) for key, x in each.items()} for each in columns]

    in_order = any(each is not None and each._spans_devices() for each in (method, fallback))
    found = map_on_cores(run, list(models), in_order=in_order)
    results = dict(zip(models, tracked(found, len(models)) if progress else found, strict=True))
    rows = {
        (product, i, model): {key: x.flat[i] for key, x in columns[j].items()}
        for j, product in enumerate(products)
        for i in range(next(iter(results.values()))[1][j]["price"].size)
        for model, (_, columns) in results.items()
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["product", "contract", "model"])
    fits = {name: fit for name, (fit, _) in results.items()}
    table = pd.DataFrame(list(rows.values()), index)
    # Beside simulated prices, an exact one has a standard error of zero.
    for name in table:
        if f"{name}_error" in table:
            table.loc[table[name].notna() & table[f"{name}_error"].isna(), f"{name}_error"] = 0.0
    return Comparison(fits, products, table)


def _columns(
    names: tuple[str, ...], call: Call, fallback: AbstractMethod | None
) -> list[dict[str, Any]]:
    """For each product, its columns of the table."""
    if not names:
        return [
            {"price": value} if error is None else {"price": value, "price_error": error}
            for value, error in shown_price(call, fallback)
        ]
    return [
        {
            name + suffix: getattr(part, name)
            for suffix, part in (("", each), ("_error", each.error))
            for name in ("price", *names)
            if part is not None
        }
        for each in find_greeks(*call, only=names, fallback=fallback)
    ]


@contextlib.contextmanager
def naming_errors(model: str) -> Iterator[None]:
    """Put the model's name before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{model}: {error}") from error


def tracked(results: Iterable[Any], count: int) -> Iterable[Any]:
    """The same results, with a bar on stderr that counts them."""
    from rich.console import Console
    from rich.progress import track

    text, console = "Compiling, fitting and valuing", Console(stderr=True)
    return track(results, text, count, console=console, transient=True)
