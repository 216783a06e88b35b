"""One look for every picture. Needs the `plot` extra."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fdxd.wire.files import replacing


def new_figure(title: str, rows: int = 1, columns: int = 1, **shared: Any) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array."""
    figure = Figure(figsize=(max(5.4 * columns, 7.5), 3.1 * rows + 1.2), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def say_none(panel: Any, text: str = "none") -> None:
    """Write in the middle of a panel that it has nothing to show."""
    panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)


def legend_below(figure: Figure, panel: Any) -> None:
    """Outside the panels, where it hides nothing."""
    handles, labels = panel.get_legend_handles_labels()
    fitting = int(9 * figure.get_figwidth() / (max(map(len, labels)) + 8))  # nine characters to the inch
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), fitting), frameon=False)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=100)
