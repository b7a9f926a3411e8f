"""What a product that wraps another inherits from it."""

from .base import AbstractPathProduct


class AbstractWrapper(AbstractPathProduct):
    """A contract that passes its observations on to `product`, and is priced in the same way."""

    product: AbstractPathProduct

    def _is_redefined(self) -> bool:
        return super()._is_redefined() or self.product._is_redefined()

    @property
    def is_differentiable(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.is_differentiable

    @property
    def pays_cash(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.pays_cash

    @property
    def _cash_fields(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(f"product.{name}" for name in self.product._cash_fields)

    @property
    def _continuous_rate(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product._continuous_rate
