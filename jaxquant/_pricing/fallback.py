"""A book whose products go to one method where it can price them, and to another for the rest."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._core.conversion import is_traced
from .._methods.base import AbstractMethod
from .checks import book_of, check_method
from .dispatch import Call, dispatch

_Result = TypeVar("_Result")


def with_fallback(
    run: Callable[[Call, bool], list[_Result]],
    call: Call,
    fallback: AbstractMethod | None,
) -> Any:
    """Each product's result, in the call's container.

    `run(call, raises)` gives a list of results, each of which has the price as its first leaf.
    An eager call also passes on a product whose price the first method refuses for its error.
    """
    check_method("fallback", fallback)
    plan = dispatch(call).plan
    if fallback is None:
        return plan.structure.unflatten(run(call, True))
    products = book_of(call.product)[0]
    found: dict[int, _Result] = {}

    def solve(indices: list[int], method: AbstractMethod | None, raises: bool) -> None:
        part = call._replace(product=[products[i] for i in indices], method=method)
        found.update(zip(indices, run(part, raises) if indices else [], strict=True))

    def has_failed(i: int) -> bool:
        if i not in found:
            return True
        price = jax.tree.leaves(found[i])[0]
        return not is_traced(price) and bool(np.isnan(price).any())

    solve(
        [i for i, choice in enumerate(plan.choices) if isinstance(choice, int)], call.method, False
    )
    solve([i for i in range(len(products)) if has_failed(i)], fallback, True)
    return plan.structure.unflatten([found[i] for i in range(len(products))])


def check_priceable(call: Call, fallback: AbstractMethod | None) -> None:
    """Raise if some product has no method, without pricing any."""
    check_method("fallback", fallback)
    plan = dispatch(call).plan
    if fallback is not None:
        pairs = zip(book_of(call.product)[0], plan.choices, strict=True)
        rest = [product for product, choice in pairs if isinstance(choice, str)]
        call = call._replace(product=rest, method=fallback)
    dispatch(call).plan.methods(call.method)
