"""What all the plots share. Matplotlib is imported only once something is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def labelled_axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    return ax


def with_legend(ax: "Axes") -> "Axes":
    ax.legend(fontsize="small", frameon=False)
    return ax


def plain_text(name: Any) -> str:
    """Matplotlib would read dollars as mathematics, and drop a label with a leading underscore."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
