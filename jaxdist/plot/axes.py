"""What the plots share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt


def figure(rows: int = 1, height: float = 3.4, **options: Any) -> tuple[Any, Any]:
    return plt.subplots(rows, figsize=(9, height * rows), layout="constrained", **options)


def literal(text: str) -> str:
    """Text that matplotlib draws as it is, not as mathematics."""
    return text.replace("$", r"\$")


def label_places(axes: Any, names: Sequence[str], title: str) -> None:
    shown = range(0, len(names), -(-len(names) // 33))
    turn = 90 if max(map(len, names)) > 2 else 0
    axes.set_xticks(shown, [literal(names[index]) for index in shown], rotation=turn, fontsize=8)
    axes.set_xlabel(title)
    axes.grid(alpha=0.25)


def legend(axes: Any, lines: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Given explicitly, since matplotlib would hide a name that starts with an underscore."""
    axes.legend(lines, [literal(name) for name in names], fontsize=8, **options)
