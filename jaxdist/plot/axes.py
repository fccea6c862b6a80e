"""What the plots share."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxdist.network.network import Network

VIOLATION = "#d62728"
_PHASE_COLOURS = {"1": "#1f77b4", "2": "#e69f00", "3": "#009e73"}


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


def phase_groups(
    net: Network, places: Sequence[str], shown: np.ndarray
) -> list[tuple[str, str, np.ndarray]]:
    """The shown nodes by phase, each group with its name in a legend and its colour."""
    if not net.is_multiphase:
        return [("voltage", _PHASE_COLOURS["1"], np.flatnonzero(shown))]
    phases = np.array([place.rpartition(".")[2] for place in places], object)
    # The two halves of a 120/240 V service are numbered 1 and 2, whichever phase feeds it.
    halves = np.ones(len(places), bool)
    halves[net.labels.three_phase_buses.nodes] = False
    paired = np.isin(np.arange(len(places)), net.labels.phase_pairs.nodes)
    phases[halves & paired & (np.asarray(net.base_kv) < 0.15)] = "split"
    return [
        (
            "split phase" if phase == "split" else f"phase{'s' * ('-' in phase)} {phase}",
            _PHASE_COLOURS.get(phase[0], "0.6"),
            np.flatnonzero(shown & (phases == phase)),
        )
        for phase in np.unique(phases[shown])
    ]


def mark_limits(
    axes: Axes, band: tuple[float, float], x: ArrayLike = (), vm: ArrayLike = (), size: float = 60
) -> None:
    """Draw both voltage limits, and ring the points that break them."""
    for limit, label in zip(band, ("limits", None), strict=True):
        axes.axhline(limit, color=VIOLATION, ls="--", lw=1, label=label)
    if count := np.size(x):
        axes.scatter(
            x,
            vm,
            s=size,
            facecolors="none",
            edgecolors=VIOLATION,
            linewidths=np.clip(size / 50, 0.5, 1),
            label=f"{count:,} outside",
            zorder=2.5,
        )


def label_times(axes: Axes, times: Sequence[str]) -> None:
    """Name a few of the steps at 0, 1, 2... on the x axis."""
    shown = np.unique(
        np.linspace(0, len(times) - 1, 7 if max(map(len, times)) < 9 else 4, dtype=int)
    )
    axes.set_xticks(shown, [literal(times[step]) for step in shown], fontsize=8)
    axes.set_xlabel("time")
