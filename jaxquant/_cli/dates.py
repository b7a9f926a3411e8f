"""Options that take a number of years, or a date."""

from typing import Any, Literal

import numpy as np

from .._market.calendar import Calendar
from .._market.dividends import Dividends

Convention = Literal["escrowed", "spot"]
CASH_DIVIDEND = (
    "An ex-date, or its time in years, and the amount: 2025-03-21=0.25. May be repeated."
)


def years(text: str, today: Any, option: str) -> float:
    try:
        # A number as large as 20250321 is a date.
        if abs(number := float(text)) < 1e7 or not np.isfinite(number):
            return number
    except ValueError:
        pass
    if today is None:
        raise ValueError(f"{option} must be in years, or a date together with --date, got {text}")
    return float(Calendar(today).time(text))


def split_dividends(texts: list[str]) -> tuple[list[str], list[float]]:
    pairs = [text.rpartition("=") for text in texts]
    try:
        if all(when for when, _, _ in pairs):
            return [when for when, _, _ in pairs], [float(amount) for _, _, amount in pairs]
    except ValueError:
        pass
    raise ValueError(
        f"--cash-dividends needs a date and an amount, as in 2025-03-21=0.25, got {texts}"
    )


def cash_dividends(texts: list[str], convention: str | None, today: Any) -> Dividends:
    """Those that are still to come."""
    whens, amounts = split_dividends(texts)
    times = np.array([years(when, today, "--cash-dividends") for when in whens])
    ahead = ~(times <= 0)
    return Dividends(times[ahead], np.array(amounts)[ahead], convention or "escrowed")
