"""Which method prices which product."""

import functools
from typing import Any, NamedTuple

import jax

from .._core.compiling import on_shapes
from .._core.precision import is_float64, warn_if_float32
from .._market.market import Market, has_cash
from .._methods.backward.cos.method import BackwardCOS
from .._methods.backward.fixed_point.method import FixedPoint
from .._methods.backward.variance_grid.method import VarianceGrid
from .._methods.backward.wiener_hopf.method import WienerHopf
from .._methods.base import AbstractMethod
from .._methods.closed_form.method import ClosedForm
from .._methods.finite_difference.method import FiniteDifference
from .._methods.fourier.lewis import Lewis
from .._methods.joint.method import JointQuadrature
from .._methods.montecarlo.method import has_plain_exercise
from .._models.base import AbstractModel, AbstractPathModel
from .._products.base import AbstractProduct, follows_paths
from .checks import book_of, check_method, check_model_and_market, check_shapes

# In order of preference.
_DEFAULTS: tuple[AbstractMethod, ...] = (
    ClosedForm(),
    Lewis(),
    FixedPoint(),
    BackwardCOS(),
    WienerHopf(),
    VarianceGrid(),
    FiniteDifference(),
    JointQuadrature(),
)
_SIMULATION = "jaxquant.MonteCarlo(jax.random.key(0), paths=100_000)"


class Call(NamedTuple):
    """The arguments of `price`. `product` may be a container of products."""

    model: Any
    product: Any
    market: Market
    method: AbstractMethod | None

    def check(self) -> None:
        check_model_and_market(self.model, self.market)
        check_method("method", self.method)
        check_shapes(self.model, book_of(self.product)[0], self.market)


class Plan(NamedTuple):
    """For each product of a call, the index of its method, or the message that refuses it.

    It follows from the call's structure and shapes, and can be a static argument.

    Attributes:
        structure: That of the container of products.
        is_random: Whether some method simulates.
        has_quick: Whether some method has a quick form to try first.
        quick_inputs: The most inputs in which the quick forms of all can give derivatives.
    """

    choices: tuple[int | str, ...]
    structure: Any
    is_random: bool
    has_quick: bool
    quick_inputs: int

    def is_quick_in(self, inputs: int) -> bool:
        """Whether every method has a quick form that can give derivatives in this many inputs."""
        return max(inputs, 1) <= self.quick_inputs and is_float64()

    def methods(self, method: AbstractMethod | None) -> list[AbstractMethod]:
        """The method for each product. Raises if one has none."""
        for choice in self.choices:
            if isinstance(choice, str):
                raise ValueError(choice)
        return [_DEFAULTS[int(i)] if method is None else method for i in self.choices]


class FlatCall(NamedTuple):
    """Flattening a module costs as much as pricing several options, so a call does it only once."""

    leaves: list[Any]
    tree: Any
    plan: Plan


def dispatch(call: Call, *, under_way: bool = False) -> FlatCall:
    """Choose the methods: to price the products today, or if `under_way` all through their lives."""
    warn_if_float32()
    leaves, tree = jax.tree.flatten(call)
    try:
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return FlatCall(leaves, tree, _plan(tree, shapes, under_way))
    except (TypeError, ValueError):
        call.check()  # The same error, showing the caller's values.
        raise


def method_for(
    model: AbstractModel,
    product: AbstractProduct,
    market: Market,
    method: AbstractMethod | None,
    *,
    under_way: bool = False,
) -> AbstractMethod:
    """The method that prices one product. Raises if there is none."""
    plan = dispatch(Call(model, product, market, method), under_way=under_way).plan
    return plan.methods(method)[0]


@functools.lru_cache(maxsize=512)
def _plan(tree: Any, shapes: tuple[tuple[int, ...], ...], under_way: bool) -> Plan:
    def make(*leaves: Any) -> Plan:
        model, product, market, method = call = tree.unflatten(leaves)
        call.check()
        products, structure = book_of(product)
        choices = tuple(_choose(model, each, market, method, under_way) for each in products)
        used = [method or _DEFAULTS[i] for i in choices if isinstance(i, int)]
        is_random = any(each._is_random for each in used)
        quick = [each._has_quick(model) for each in used]
        inputs = min((each._quick_inputs for each in used), default=0) if all(quick) else 0
        return Plan(choices, structure, is_random, any(quick), inputs)

    return on_shapes(make, shapes)


def _choose(
    model: AbstractModel,
    product: Any,
    market: Market,
    method: AbstractMethod | None,
    under_way: bool,
) -> int | str:
    """The product's entry in `Plan.choices`. It is 0 for a method that the caller named."""

    def refusal(candidate: AbstractMethod) -> str | None:
        ask = candidate._marks_refusal if under_way else candidate.refusal
        return ask(model, product, market) or candidate._dividend_refusal(product, market)

    pair = f"{type(product).__name__} under {type(model).__name__}"
    has_paths = follows_paths(product) or has_plain_exercise(product)
    can_simulate = isinstance(model, AbstractPathModel) and has_paths
    if method is not None:
        if (reason := refusal(method)) is None:
            return 0
        advice = f" Use method={_SIMULATION}." if can_simulate and not method._is_random else ""
        return f"{type(method).__name__} cannot price {pair}: {reason}.{advice}"
    approximation = None
    for i, candidate in enumerate(_DEFAULTS):
        if refusal(candidate) is None:
            if candidate._is_default(model, product):
                return i
            approximation = f"method=jaxquant.{type(candidate).__name__}() for an approximation"
    if approximation:
        simulation = f"method={_SIMULATION}, or " if can_simulate else ""
        return f"No exact formula prices {pair}. Add {simulation}{approximation}."
    if has_cash(market):
        pair += " with these cash dividends"
    if not has_paths and (reason := refusal(FiniteDifference())):
        return f"No method can price {pair}. Simulation cannot, nor can FiniteDifference: {reason}."
    if not can_simulate:
        return f"No method can price {pair}: the model cannot be simulated."
    when = " once it is under way" if under_way else ""
    if flat := _needs_flat_rates(model, product, market):
        when += f", since {flat} needs flat rates and not a Curve"
    return f"Only simulation can price {pair}{when}. Add method={_SIMULATION}."


def _needs_flat_rates(model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
    """The name of a default method that only the market's curves rule out."""
    if market.cash_dividends is not None or model._is_joint:
        return None
    flat = Market(market.spot)
    able = (each for each in _DEFAULTS if each.refusal(model, product, flat) is None)
    return next((type(m).__name__ for m in able if m.refusal(model, product, market)), None)
