"""The rules for the descriptions that models and products give of themselves.

A class describes the formulas that it has. A subclass that rewrites those formulas, and does not
describe itself again, loses the description, much as one that defines `__eq__` loses `__hash__`.
"""

import functools
from typing import TypeVar

_Part = TypeVar("_Part")


def is_builtin(cls: type) -> bool:
    return cls.__module__.startswith("jaxquant.")


def owner(cls: type, name: str) -> type:
    """The class from which `cls` takes the attribute `name`, or `object` if it has none."""
    return next((each for each in cls.__mro__ if name in vars(each)), object)


@functools.cache
def is_outdated(cls: type, claim: str, *formulas: str) -> bool:
    """Whether a user's class has rewritten one of `formulas`, but inherits `claim`."""
    claimant = owner(cls, claim)
    below = [each for each in cls.__mro__[: cls.__mro__.index(claimant)] if not is_builtin(each)]

    def is_rewritten(name: str) -> bool:
        # Filling in a formula that the claimant left open does not contradict it.
        inherited = vars(owner(claimant, name)).get(name)
        is_open = getattr(inherited, "__isabstractmethod__", False)
        is_open = is_open or (inherited is None and not is_builtin(claimant))
        return not is_open and any(name in vars(each) for each in below)

    return any(map(is_rewritten, formulas))


def known(part: _Part | None) -> _Part:
    """A part of a description, which the method's `refusal` has already required."""
    assert part is not None
    return part
