"""The contract that the options of `jaxquant price` describe."""

from typing import Any, Literal, NamedTuple

import numpy as np

import jaxquant as jq

Kind = Literal[
    "european",
    "american",
    "bermudan",
    "barrier",
    "digital",
    "asian",
    "lookback",
    "one-touch",
    "double-barrier",
    "double-no-touch",
    "autocallable",
    "volatility-swap",
]
Knock = Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in", "out", "in"]


class _Recipe(NamedTuple):
    """A class, and the options that it needs and may take, by the names of its fields."""

    cls: type
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()


_VANILLA = "strike", "put"
_OBSERVED = *_VANILLA, "observations"
_NOTE = "reference", "coupon_barrier", "memory", "step_down", "knock_in_observations"
_KNOCK_OUT = "lower", "upper", "rebate"
_RECIPES = {
    "european": _Recipe(jq.European, takes=_VANILLA),
    "american": _Recipe(jq.American, takes=(*_VANILLA, *_KNOCK_OUT)),
    "digital": _Recipe(jq.Digital, takes=_VANILLA),
    "bermudan": _Recipe(jq.Bermudan, ("observations",), (*_VANILLA, *_KNOCK_OUT)),
    "asian": _Recipe(jq.Asian, takes=_OBSERVED),
    "lookback": _Recipe(jq.Lookback, takes=_OBSERVED),
    "barrier": _Recipe(jq.Barrier, ("barrier", "knock"), (*_OBSERVED, "rebate", "paid_at")),
    "one-touch": _Recipe(jq.OneTouch, ("barrier", "direction"), ("observations", "paid_at")),
    "double-barrier": _Recipe(
        jq.DoubleBarrier, ("lower", "upper", "knock"), (*_OBSERVED, "rebate")
    ),
    "double-no-touch": _Recipe(jq.DoubleNoTouch, ("lower", "upper"), ("observations",)),
    "autocallable": _Recipe(
        jq.Autocallable,
        ("observations", "trigger", "coupon", "knock_in"),
        (*_NOTE, "missed_coupons", "knocked_in"),
    ),
    "volatility-swap": _Recipe(jq.VolatilitySwap, ("strike",), ("observations",)),
}


class Contract(NamedTuple):
    """`strikes` is None for a product that has none."""

    product: Any
    label: str
    strikes: np.ndarray | None


def contract(kind: Kind, maturity: float, spot: float, options: dict[str, Any]) -> Contract:
    """`options` holds None for each that was not given."""
    recipe = _RECIPES[kind]
    fields = {name: value for name, value in options.items() if value is not None}
    _check_options(kind, fields)
    allowed, label = recipe.needs + recipe.takes, kind.replace("-", " ").capitalize()
    if "strike" in allowed:
        fields["strike"] = np.array(fields.get("strike") or [spot])
    if "observations" in allowed:
        fields.setdefault("observations", None)
    if kind == "barrier":
        label = f"{fields['knock']} {fields['barrier']:g}"
        fields["direction"], fields["knock"] = fields["knock"].split("-and-")
        fields["rebate_at"] = fields.pop("paid_at", "maturity")
    elif kind == "double-barrier":
        label = f"Double knock-{fields['knock']} {fields['lower']:g} to {fields['upper']:g}"
    elif kind == "autocallable":
        label += f" on a reference of {fields.setdefault('reference', spot):g}"
        fields["knock_in_observations"] = _knock_in_observations(
            fields.get("knock_in_observations", "1")
        )
    if "put" in allowed:
        fields["is_call"] = not fields.pop("put", False)
        label += " call" if fields["is_call"] else " put"
    barriers = {}
    if kind in ("american", "bermudan"):
        barriers = {name: fields.pop(name) for name in _KNOCK_OUT if name in fields}
    product = recipe.cls(maturity=maturity, **fields)
    if barriers:
        levels = [f"{barriers[name]:g}" for name in ("lower", "upper") if name in barriers]
        if not levels:
            raise ValueError(f"--product {kind} takes --rebate only with --lower or --upper")
        product = jq.KnockOut(product, **barriers)
        label += f", knocked out at {' or '.join(levels)}"
    return Contract(product, label, fields.get("strike"))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_options(kind: Kind, given: dict[str, Any]) -> None:
    recipe = _RECIPES[kind]
    for name in given:
        if name not in recipe.needs + recipe.takes:
            users = [key for key, each in _RECIPES.items() if name in each.needs + each.takes]
            raise ValueError(
                f"--product {kind} takes no {_flag(name)}. For that you need --product "
                f"{' or '.join(users)}."
            )
    if missing := [_flag(name) for name in recipe.needs if name not in given]:
        raise ValueError(f"--product {kind} needs {' and '.join(missing)}")
    if "knock" in given and ("-and-" in given["knock"]) != (kind == "barrier"):
        wanted = "with a direction, such as up-and-out" if kind == "barrier" else "in or out"
        raise ValueError(f"--product {kind} needs --knock {wanted}, got {given['knock']}")


def _knock_in_observations(text: str) -> int | None:
    if text == "continuous":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(
            f"--knock-in-observations must be a number of dates or 'continuous', got {text!r}"
        )
    return int(text)
