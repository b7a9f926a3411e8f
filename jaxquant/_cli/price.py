"""`jaxquant price`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
import typer

import jaxquant as jq

from .._pricing.dispatch import Call
from .._pricing.price import shown_price
from .calibrate import saved_model
from .dates import CASH_DIVIDEND, Convention, cash_dividends, years
from .terminal import say, show_table

Kind = Literal["european", "american", "bermudan", "barrier", "digital", "asian", "lookback"]
Knock = Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"]
_GREEKS = ("delta", "gamma", "vega", "theta", "rho")
_PATHS = 100_000


def price(
    file: Annotated[Path, typer.Argument(help="A saved fit or model.")] = Path("fit.json"),
    *,
    maturity: Annotated[str, typer.Option(help="In years, or a date if --date is given.")],
    date: Annotated[str | None, typer.Option(help="Today, as YYYY-MM-DD.")] = None,
    strike: Annotated[
        list[float] | None, typer.Option(help="May be repeated. The default is the spot.")
    ] = None,
    product: Annotated[Kind, typer.Option(help="The contract.")] = "european",
    put: Annotated[bool, typer.Option("--put/--call", help="The side.")] = False,
    barrier: Annotated[float | None, typer.Option(help="A barrier's level.")] = None,
    knock: Annotated[Knock | None, typer.Option(help="A barrier's kind.")] = None,
    observations: Annotated[
        int | None, typer.Option(help="The number of even dates, if not continuous.", min=1)
    ] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Show the Greeks too.")] = False,
    spot: Annotated[float | None, typer.Option(help="Replaces the saved spot.")] = None,
    rate: Annotated[float | None, typer.Option(help="Replaces the saved rates.")] = None,
    dividend: Annotated[float | None, typer.Option(help="Replaces the saved yield.")] = None,
    cash_dividend: Annotated[
        list[str] | None, typer.Option("--cash-dividends", help=CASH_DIVIDEND)
    ] = None,
    convention: Annotated[Convention | None, typer.Option(help="That of cash dividends.")] = None,
    paths: Annotated[int | None, typer.Option(help="Simulate this many paths.", min=2)] = None,
    seed: Annotated[int, typer.Option(help="The seed of the paths.")] = 0,
) -> None:
    """Price an option under a saved fit, in the market that was saved with it."""
    model, market = saved_model(file)
    cash, term = market and market.cash_dividends, years(maturity, date, "--maturity")
    if cash_dividend:
        cash = cash_dividends(cash_dividend, convention or (cash and cash.convention), date)
    elif convention and not cash:
        raise ValueError("--convention needs --cash-dividends, since the file holds none")
    elif convention and cash:
        cash = jq.Dividends(cash.times, cash.amounts, convention)
    market = _market(market, {"spot": spot, "rate": rate, "dividend": dividend}, cash)
    strikes = np.array(strike or [float(market.spot)])
    contract = _contract(product, strikes, term, not put, barrier, knock, observations)
    simulation = jq.MonteCarlo(jax.random.key(seed), paths or _PATHS, devices=jax.devices())
    # Simulation is used if it was asked for, or if nothing else can price the contract.
    method = None if paths is None else simulation
    fallback = simulation if paths is None and isinstance(model, jq.AbstractPathModel) else None
    names = ("price", *_GREEKS) if greeks else ("price",)
    if greeks:
        found = jq.greeks(model, contract, market, method, only=_GREEKS, fallback=fallback)
        columns = [(getattr(found, name), getattr(found.error, name, None)) for name in names]
    else:
        columns = [shown_price(Call(model, contract, market, method), fallback)]
    rows = [
        [f"{k:g}", *(_cell(value, error, i) for value, error in columns)]
        for i, k in enumerate(strikes)
    ]
    label = f"{knock} {barrier:g}" if product == "barrier" else product.capitalize()
    say(
        f"{label} {'put' if put else 'call'}, maturity {term:g}, under {type(model).__name__} "
        f"at spot {float(market.spot):g}"
    )
    show_table("", ["Strike", *(name.capitalize() for name in names)], rows)
    if (cash := market.cash_dividends) is not None:
        total = float(np.sum(cash.amounts))
        say(f"With {cash.times.size} cash dividends of {total:g} in all ({cash.convention}).")
    if columns[0][1] is not None:
        say(f"Simulated on {paths or _PATHS:,} paths, ± one standard error.")


def _cell(value: Any, error: Any, i: int) -> str:
    text = f"{np.asarray(value)[i]:.7g}"
    return text if error is None else f"{text} ± {np.asarray(error)[i]:.2g}"


def _market(
    saved: jq.Market | None, options: dict[str, Any], cash: jq.Dividends | None
) -> jq.Market:
    given = {name: value for name, value in options.items() if value is not None}
    if saved is None and "spot" not in given:
        raise ValueError(
            "The file holds no market. Give --spot, and --rate and --dividend if not 0."
        )
    kept = {} if saved is None else {name: getattr(saved, name) for name in options}
    market = jq.Market(**(kept | given), cash_dividends=cash)
    if np.ndim(market.spot):
        raise ValueError("The saved market has many spots. Give --spot.")
    return market


def _contract(
    kind: Kind,
    strike: np.ndarray,
    maturity: float,
    is_call: bool,
    barrier: float | None,
    knock: Knock | None,
    observations: int | None,
) -> Any:
    terms: dict[str, Any] = {"strike": strike, "maturity": maturity, "is_call": is_call}
    if kind == "barrier":
        if barrier is None or knock is None:
            raise ValueError(
                "--product barrier needs --barrier LEVEL and --knock, such as up-and-out"
            )
        terms["direction"], terms["knock"] = knock.split("-and-")
        return jq.Barrier(barrier=barrier, observations=observations, **terms)
    if barrier is not None or knock is not None:
        raise ValueError("--barrier and --knock need --product barrier")
    plain = {"european": jq.European, "american": jq.American, "digital": jq.Digital}
    if kind in plain:
        if observations is not None:
            raise ValueError(f"--product {kind} takes no --observations")
        return plain[kind](**terms)
    if kind == "bermudan" and observations is None:
        raise ValueError("--product bermudan needs --observations")
    observed = {"bermudan": jq.Bermudan, "asian": jq.Asian, "lookback": jq.Lookback}
    return observed[kind](observations=observations, **terms)
