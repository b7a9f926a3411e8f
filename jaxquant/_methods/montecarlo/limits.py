"""Requests so large that they must be mistakes, and would never finish."""

import dataclasses

from ..._core.parameters import AbstractChecked, Count

MOST_PATHS = 10**12
MOST_DATES = 10**7
MOST_STEPS = 10**8
MOST_PATH_STEPS = 10**15


def check_dates(product: AbstractChecked) -> None:
    """Raise for a count of dates that is too large, before any array of them is made."""
    for field in dataclasses.fields(product):
        value = getattr(product, field.name)
        if isinstance(value, AbstractChecked):
            check_dates(value)
        elif isinstance(value, Count) and value > MOST_DATES:
            raise ValueError(
                f"{type(product).__name__}.{field.name} = {value:,} is more than the "
                f"{MOST_DATES:,} dates that can be simulated. None means continuous monitoring."
            )
