"""The keywords of `read_quotes` as options, shared by every command that reads quotes."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from .._quotes.quotes import Quotes
from .._quotes.reading.read import read_with_notes
from .dates import split_dividends
from .terminal import say

_Range = tuple[float, float]
_Unit = Literal["percent", "decimal"]
OPTIONS: dict[str, tuple[Any, str]] = {
    "spot": (float, "The spot, if the file lacks it."),
    "date": (str, "The quote date, as YYYY-MM-DD. In a history, the day to read."),
    "expiry": (str, "The expiry date, if the file has none."),
    "rate": (str, "The interest rate as a decimal, or a file of zero rates."),
    "dividend": (float, "The dividend yield, as a decimal."),
    "maturity": (_Range, "The shortest and longest maturity to keep, in years."),
    "moneyness": (_Range, "The lowest and highest strike to keep, over the forward."),
    "otm_only": (bool, "Whether to drop options in the money."),
    "exercise": (Literal["european", "american"], "The style, if the file does not say."),
    "cash_dividends": (list[str], "An ex-date and the amount: 2025-03-21=0.25. May be repeated."),
    "underlying": (str, "The underlying to keep."),
    "root": (list[str], "A root to keep, such as SPXW. May be repeated."),
    "snapshot": (str, "The time of day to keep, or first or last."),
    "columns": (list[str], "A column's name and its meaning: Geld=bid. May be repeated."),
    "report": (bool, "Whether to show how the file was read. By default it is shown."),
    "sheet": (str, "The sheet of a workbook."),
    "decimal": (str, "The decimal mark."),
    "dayfirst": (bool, "Whether 05/02/12 is in February."),
    "vol_unit": (_Unit, "The unit of the file's volatilities."),
    "rate_unit": (_Unit, "The unit of the file's rates."),
    "maturity_unit": (Literal["days", "weeks", "months", "years"], "The unit of its maturities."),
    "strike_unit": (Literal["price", "percent", "ratio", "thousandths"], "That of its strikes."),
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options to a command, whose `reading` argument gets those that were given."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in OPTIONS}
        command(**arguments, reading={k: v for k, v in given.items() if v is not None})

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(help=text, rich_help_panel="Reading")],
        )
        for name, (kind, text) in OPTIONS.items()
    ]
    vars(wrapped)["__signature__"] = inspect.Signature(own + added)
    wrapped.__annotations__ = {p.name: p.annotation for p in own + added}
    return wrapped


def as_options(message: object) -> str:
    """A message about keywords, such as "Give dayfirst=False", in terms of options."""

    def option(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), match[2] or ""
        if value in ("True", "False"):
            return f"--{name}" if value == "True" else f"--no-{name}"
        if value.startswith("("):
            value = value[1:-1].replace(",", "").upper()
        if value.startswith("{"):
            value = f"{value[1:].partition(':')[0]}=MEANING"
        return f"--{name} {value}".rstrip()

    pattern = rf"(?<![\w'/-])({'|'.join(OPTIONS)})=(True|False|\d+|\([\w, ]*\)|'[^']*'|\{{'.*?\}})?"
    return re.sub(pattern, option, str(message))


def read(file: Path, reading: dict[str, Any]) -> Quotes:
    """Read the quotes, and print the report."""
    reading = dict(reading)
    shows_report = reading.pop("report", True)
    if "rate" in reading:
        reading["rate"] = _number_or_file(reading["rate"])
    if "columns" in reading:
        reading["columns"] = dict(map(_meaning, reading["columns"]))
    if "cash_dividends" in reading:
        table: dict[str, float] = {}
        for date, amount in zip(*split_dividends(reading["cash_dividends"]), strict=True):
            table[date] = table.get(date, 0.0) + amount
        reading["cash_dividends"] = table
    try:
        with warnings.catch_warnings(record=True) as caught:
            quotes, notes = read_with_notes(file, reading)
    except ValueError as error:
        raise ValueError(as_options(error)) from None
    say(f"Read {len(quotes)} quotes from {file}")
    if shows_report:
        say(as_options(notes.report(quotes.dropped)))
    for message in (*(x.message for x in caught), *notes.doubts):
        say(f"Warning: {as_options(message)}", stderr=True)
    return quotes


def _meaning(text: str) -> tuple[str, str | None]:
    name, mark, meaning = text.rpartition("=")
    if not mark:
        raise ValueError(f"--columns needs a name and a meaning, as in Geld=bid, got {text}")
    return name, None if meaning.lower() in ("", "none") else meaning


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        if not Path(text).is_file():
            raise ValueError(f"--rate must be a decimal such as 0.03, or a file: {text}") from None
        return Path(text)
