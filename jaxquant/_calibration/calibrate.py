"""`calibrate` and `calibrate_history`."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._core.conversion import is_traced
from .._core.parameters import check
from .._core.types import Real
from .._core.warning import warn_caller
from .._methods.base import AbstractMethod
from .._models.base import AbstractModel
from .._pricing.price import price
from .._quotes.quotes import Quotes
from .coordinates import Bounds, Fixed
from .fit import Fit
from .implicit import differentiable
from .inputs import at_expiries, check_quotes
from .loss import CalibrationLoss
from .objectives import Objective
from .optimisers import check_optimiser, search
from .report import report


class _UnpriceableStart(ValueError):
    """No starting point of a calibration has a finite loss."""


def calibrate(
    model: AbstractModel | type[AbstractModel],
    quotes: Quotes,
    *,
    objective: str | Objective = "vol",
    weights: Real = None,
    robust: Real = None,
    fixed: Fixed = (),
    bounds: Bounds | None = None,
    feller: bool = False,
    previous: AbstractModel | Fit | None = None,
    penalty: Real = None,
    method: AbstractMethod | None = None,
    optimiser: Any = "levenberg_marquardt",
    starts: int | None = None,
    key: Array | None = None,
    max_steps: int = 300,
) -> Fit:
    """Fit a model to quotes, by minimising a `CalibrationLoss`.

    The fitted model and its errors can be differentiated in the quotes, the market and the fixed
    parameters, by the implicit function theorem. Those derivatives are NaN if the fit did not
    converge or its minimum is not isolated.

    Args:
        model: A model to start from, or a class such as `Heston` to start from the quotes alone.
        quotes: The quotes to fit, with their market.
        objective: Each quote's residual, model less market: in implied `"vol"`, in `"price"`, in
            `"relative"` price, or in price over the Black `"vega"` or over half the `"spread"`. Or
            a function from the model's prices and the quotes to residuals.
        weights: A factor of at least 0 on each quote's squared residual. By default all are 1.
        robust: The size of residual beyond which the loss grows linearly, above 0 and in the
            objective's units, such as 0.005 in vol. By default the loss is a sum of squares.
        fixed: Names of parameters to leave as they are, such as `"kappa"` or `"clock.eta"`, or a
            dict from such names to values.
        bounds: A dict from names of parameters to `(lower, upper)`. `None` leaves that side at the
            model's own limit. A start outside the bounds is moved inside.
        feller: Impose 2 kappa theta >= sigma^2 on every square-root process (Feller, 1951), which
            keeps it away from zero.
        previous: A fit or a model of the same kind to stay near. It needs `penalty`.
        penalty: The weight, at least 0, on the squared relative moves of the parameters away from
            `previous`.
        method: How to price the quotes. By default it is the method that `price` would choose.
        optimiser: `"levenberg_marquardt"`, `"bfgs"` or an optax optimiser. Or one of SciPy's global
            searches, `"differential_evolution"` or `"dual_annealing"`, which Levenberg-Marquardt
            then refines. Those two do not run under `jax.jit` or `vmap`.
        starts: How many starting points to try, keeping the best. By default it is 1 from a model
            and 8 from a class, or fewer from a class that is costly to fit.
        key: The random key that draws the further starts and seeds the global searches. The default
            is `jax.random.key(0)`.
        max_steps: The most steps of each local search, at least 1.

    Returns:
        The fitted `model`, with its standard errors and the errors of the fit. A search that does
        not converge raises nothing, so check `converged`.

    Raises:
        ValueError: If a quote is outside its no-arbitrage bounds, or no start can be priced. Under
            a JAX transformation the latter gives parameters of NaN instead.

    Example:
        >>> quotes = jq.Quotes.from_vols([90, 100, 110], 1.0, [0.23, 0.2, 0.2], jq.Market(100.0))
        >>> fit = jq.calibrate(jq.BlackScholes(0.3), quotes)
        >>> print(fit.converged, f"{fit.model.sigma:.3f}", f"{fit.vol_rmse:.3f}")
        True 0.210 0.014
    """
    if starts is None:
        starts = (
            model._starts if isinstance(model, type) and issubclass(model, AbstractModel) else 1
        )
    for name, count in ("starts", starts), ("max_steps", max_steps):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, got {count!r}")
    check_optimiser(optimiser)
    if isinstance(model, type) and issubclass(model, AbstractModel) and model._simpler is not None:
        model = _from_simpler_fit(model, model._simpler, quotes, weights)
    loss = CalibrationLoss(
        model,
        quotes,
        objective=objective,
        weights=weights,
        robust=robust,
        fixed=fixed,
        bounds=bounds,
        feller=feller,
        previous=previous,
        penalty=penalty,
        method=method,
    )
    solve = functools.partial(search, optimiser, int(starts), max_steps=int(max_steps))
    has_tracers = is_traced(loss)
    solution = (differentiable(solve) if has_tracers else solve)(loss, key)
    value = solution.point.value
    if not has_tracers and not is_traced(value) and np.isinf(np.asarray(value)):
        _explain_start(loss, quotes)
    return report(loss, solution, quotes)


def _from_simpler_fit(
    cls: type[AbstractModel], simpler: type[AbstractModel], quotes: Quotes, weights: Real
) -> AbstractModel:
    check_quotes(quotes, needs_spread=False)
    if is_traced(quotes.maturity):
        raise ValueError(
            f"{cls.__name__} puts its times at the expiries, which are traced here. Give `calibrate` an "
            "instance, or close over the maturities."
        )
    still, weights = jax.tree.map(
        lambda x: lax.stop_gradient(x) if is_traced(x) else x, (quotes, weights)
    )
    return at_expiries(cls, calibrate(simpler, still, weights=weights, starts=2).model, quotes)


def _explain_start(loss: CalibrationLoss, quotes: Quotes) -> None:
    advice = "Start from another model, or try several with starts=8."
    try:
        check(loss._coordinates.template)
        price(loss.decode(loss.encode()), quotes.options, quotes.market, loss._method)
    except ValueError as error:
        message = f"The starting model cannot be priced. {str(error).rstrip('.')}. {advice}"
        raise _UnpriceableStart(message) from None
    raise _UnpriceableStart(
        f"The objective or its derivative is not finite at the starting model. {advice}"
    )


def calibrate_history(
    model: AbstractModel | type[AbstractModel],
    surfaces: Iterable[Quotes] | Mapping[Any, Quotes],
    *,
    penalty: Real = None,
    **options: Any,
) -> list[Fit]:
    """Fit each day's quotes in turn, starting from the fit of the day before.

    A day that does not converge from there is also tried from `model`, and keeps the lower loss.

    Args:
        model: The start for the first day: a model, or a class to start from the quotes alone.
        surfaces: Each day's `Quotes` in order, or a dict of them, as from `read_history`.
        penalty: The weight, at least 0, on the squared relative moves of the parameters from one
            day to the next. By default they move freely.
        **options: Other keywords of `calibrate`, for every day. `previous` applies only to the
            first day, and only with a `penalty`.

    Returns:
        A fit for each day, in the order given.
    """
    fits: list[Fit] = []
    previous = options.pop("previous", None)
    if previous is not None and penalty is None:
        warn_caller(
            "`previous` has no effect without a `penalty`. To start there, give it as `model`."
        )
    for quotes in surfaces.values() if isinstance(surfaces, Mapping) else surfaces:
        alone = previous is None or penalty is None
        pull: dict[str, Any] = {} if alone else {"previous": previous, "penalty": penalty}
        fit_from = functools.partial(calibrate, quotes=quotes, **pull, **options)
        try:
            fit = fit_from(fits[-1].model) if fits else None
        except _UnpriceableStart:
            fit = None
        if fit is None:
            fit = fit_from(model)
        elif not is_traced(fit.converged) and not fit.converged:
            with contextlib.suppress(_UnpriceableStart):
                fit = min(fit, fit_from(model), key=lambda each: np.asarray(each.loss).item())
        fits.append(previous := fit)
    return fits
