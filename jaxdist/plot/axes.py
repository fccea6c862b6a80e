"""What the plots share."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D


def figure(
    rows: int = 1,
    *,
    height: float = 3.4,
    sharex: bool = False,
    height_ratios: Sequence[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """A figure with one column of panels, from the top down. `height` is in inches per panel."""
    fig, panels = plt.subplots(
        rows,
        figsize=(9, height * rows),
        layout="constrained",
        squeeze=False,
        sharex=sharex,
        height_ratios=height_ratios,
    )
    return fig, list(panels[:, 0])


def literal(text: str) -> str:
    """Text that matplotlib draws as it is, not as mathematics."""
    return text.replace("$", r"\$")


def label_places(axes: Axes, names: Sequence[str], title: str) -> None:
    """Name the places at 0, 1, 2... on the x axis, skipping some if there are many."""
    shown = range(0, len(names), -(-len(names) // 33))
    turn = 90 if max(map(len, names)) > 2 else 0
    axes.set_xticks(shown, [literal(names[index]) for index in shown], rotation=turn, fontsize=8)
    axes.set_xlabel(title)
    axes.grid(alpha=0.25)


def legend(
    axes: Axes, lines: Sequence[Line2D], names: Sequence[str], *, outside: bool = False
) -> None:
    """Given explicitly, since matplotlib would hide a name that starts with an underscore."""
    labels = [literal(name) for name in names]
    if outside:
        axes.legend(lines, labels, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        axes.legend(lines, labels, fontsize=8)
