"""The picture of an audit."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure, say_none
from fdxd_tools.reference.audit import Audit


def save(title: str, hz: NDArray[Any], found: Audit, path: Path) -> None:
    """A row for each direction: every loaded tone's margin against frequency, and each line's range."""
    figure, axes = new_figure(title, 2, 2, sharey=True, sharex="col")
    lines = found.margins_db.shape[2]
    mhz = np.repeat(hz[:, None] / 1e6, lines, axis=1)
    for way, margins_db, (by_tone, by_line) in zip(
        ("Upstream", "Downstream"), found.margins_db, axes.reshape(2, 2), strict=True
    ):
        shown_db = np.clip(margins_db, -60, 100)
        safe, over = shown_db >= 0, shown_db < 0
        for picked, colour, label in ((safe, "C0", "one tone of one line"), (over, "C3", "overloaded")):
            by_tone.plot(mhz[picked], shown_db[picked], ".", color=colour, ms=2, rasterized=True)
            by_tone.plot([], "o", color=colour, label=label)
        loaded = safe | over
        by_tone.set(title=f"{way}: {over.sum()} of {loaded.sum()} overloaded", ylabel="margin, dB")
        for line in np.flatnonzero(loaded.any(axis=0)):
            least, median, most = np.percentile(shown_db[loaded[:, line], line], (0, 50, 100))
            colour = "C3" if least < 0 else "C0"
            by_line.errorbar(line, median, [[median - least], [most - median]], fmt="o", c=colour, capsize=3)
        by_line.set(title=f"{way}: least, median and greatest", xticks=range(0, lines, 1 + lines // 17))
        for panel in (by_tone, by_line):
            panel.axhline(0, color="black", lw=0.8, ls="--", label="no margin left")
            if not loaded.any():
                say_none(panel, "no tone carries a bit")
    if not found.loaded.any():
        axes[0].update_datalim(np.column_stack([hz, hz]) / 1e6, updatey=False)
        axes[0].set_ylim(-1, 10)
    axes[2].set_xlabel("frequency, MHz")
    axes[3].set_xlabel("line")
    legend_below(figure, axes[0])
    save_figure(figure, path)
