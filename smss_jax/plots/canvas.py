"""What all pictures share: the figure, its panels, and text that stays text."""

import io
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

BLUE, ORANGE, GREEN, GREY, INK = "#0072b2", "#d55e00", "#009e73", "#8c8c8c", "#262626"
"""These colours can be told apart under the common kinds of colour blindness."""
WIDTH = 9.0
ROW = 0.24
"""The height of a row with a name, in inches."""
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The settings that keep Matplotlib from reading a user's text as mathematics."""

_MOST_PANELS = 100


class NotApplicable(ValueError):
    """The model lacks what a picture shows."""


class Picture(Figure):
    """A figure that pyplot does not hold, so that it is shown once and freed like any object."""

    def _repr_png_(self) -> bytes:
        """Return the figure as a PNG, since a notebook cannot until pyplot has made one."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it as `pyplot.show` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None or not pyplot.fignum_exists(self.canvas.manager.num):
            # pyplot manages the figures that it constructs, so pass this one off as new.
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


def panels(
    rows: int, columns: int, height: float, width: float = WIDTH, **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure of this size in inches, and its panels row by row."""
    figure = Picture((width, height), layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06))
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(color=GREY, labelsize="small")
    return figure, axes


def grid(count: int, stacked: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels, in one column if there are at most `stacked`."""
    columns = 1 if count <= stacked else count if count <= 3 else min(math.ceil(count**0.5), 5)
    rows = math.ceil(count / columns)
    height = 0.7 + rows * (2.6 if rows == 1 else 1.8 if rows < 5 else 1.45)
    width = max(WIDTH, 2.5 * columns) if count > 1 or stacked else 0.6 * WIDTH
    figure, axes = panels(rows, columns, height, width, **options)
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def short(name: Any, most: int = 40) -> str:
    """Return a name on one line. A long one keeps both ends, since either may tell it apart."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def name_rows(ax: Axes, names: list[Any], every: int = 1) -> None:
    """Label a panel's rows with these names, or with one in `every`, from the top down."""
    ax.set_yticks(range(0, len(names), every), [short(name) for name in names[::every]], **LITERAL)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.tick_params(left=False)


def title(ax: Axes, name: Any, remark: str = "") -> None:
    """Set a panel's title: the name, shortened to the panel's width, and any remark."""
    room = int(11 * ax.figure.bbox.width / ax.figure.dpi * ax.get_position().width)
    remark = f" ({remark})" if remark else ""
    text = short(name, max(room - len(remark), 14)) + remark
    ax.set_title(text, loc="left", fontsize="medium", **LITERAL)


def legend(figure: Figure, entries: Iterable[tuple[Any, Any]]) -> None:
    """Add a legend of (name, artist) pairs below the panels."""
    names, artists = zip(*entries, strict=True)
    # Matplotlib would drop a name that starts with an underscore.
    box = figure.legend(
        artists,
        ["-"] * len(names),
        loc="outside lower center",
        ncols=min(len(names), 5 if max(len(short(name)) for name in names) < 20 else 3),
        frameon=False,
        fontsize="small",
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name), **LITERAL)


def chosen(
    found: Mapping[Any, Any], names: Any, what: str, argument: str = "names"
) -> dict[Any, Any]:
    """Return the entries of `found` that `names`, the user's `argument`, asks for; None is all."""
    if names is None:
        names = list(found)
    names = [names] if isinstance(names, Hashable) and names in found else names
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not names or any(name not in found for name in names):
        raise ValueError(f"{argument} must be some of the {what} {list(found)}, not {names}.")
    if len(names) > _MOST_PANELS:
        raise ValueError(
            f"{len(names)} {what} are too many for one picture. Choose up to {_MOST_PANELS} with "
            f"{argument}=."
        )
    return {name: found[name] for name in names}


def percent(interval: float) -> str:
    """Return a legend's name for a band, such as "95% interval"."""
    return f"{100 * interval:g}% interval"


def require(given: Any, kind: Any, wanted: str) -> None:
    """Refuse an argument of another kind, and say where the right one comes from."""
    if not isinstance(given, kind):
        part = " Pass one of its `equations`." * hasattr(given, "equations")
        if hasattr(given, "sharing"):
            part = " The pictures of a panel are sharing, components, inclusion and forecast."
        raise TypeError(f"This picture needs {wanted}, not a {type(given).__name__}.{part}")
