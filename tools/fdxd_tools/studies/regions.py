"""Rate regions, as in the paper's Fig. 5: what full duplex (FDX) offers against time division (TDD)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure
from fdxd_tools.studies.common import AS_IN_THE_PAPER, Case, Scale, markdown, some_lines
from fdxd_tools.synthetic.binder import SCENARIOS

Point = tuple[float, float]  # total rates up and down, in % of what TDD gives a direction with all the time


class Tracer(NamedTuple):
    """A way to walk along the edge of a region."""

    name: str
    solver: dict[str, Any]
    weights_down: tuple[float, ...]  # rising; the upstream has the rest of 1


# A weighted sum flips most tones at once near equal weights, so it needs its points there.
PAPERS = Tracer(
    "the paper's algorithm",
    AS_IN_THE_PAPER,
    (0.05, 0.15, 0.3, 0.4, 0.45, 0.48, 0.5, 0.52, 0.55, 0.6, 0.7, 0.85, 0.95),
)
OURS = Tracer("fdxd, fair objective", {"objective": "fair"}, (0.05, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97))

_LONG, _SHORT = SCENARIOS["building-long"], SCENARIOS["building-short"]
_PAPERS_FIGURES = (77.5, 89.0)  # % downstream at 50% upstream


def region(case: Case, tracer: Tracer) -> Iterator[Point]:
    """From the corner with only the upstream to that with only the downstream. Each point is a cold start."""
    most_up, most_down = (
        sum(case.solve(weights_down=0).rate_up_bps),
        sum(case.solve(weights_up=0).rate_down_bps),
    )
    yield 100, 0
    for down in tracer.weights_down:
        result = case.solve(weights_up=1 - down, weights_down=down, **tracer.solver)
        yield 100 * sum(result.rate_up_bps) / most_up, 100 * sum(result.rate_down_bps) / most_down
    yield 0, 100


def _down_at_half_up(points: Iterable[Point]) -> float:
    """Between the two points on either side, as sharing the time between them would give."""
    before: Point = (100, 0)
    for up, down in points:
        if up <= 50:
            break
        before = up, down
    return float(np.interp(50, [up, before[0]], [down, before[1]]))


def _tracers(scale: Scale) -> list[Tracer]:
    return [each._replace(weights_down=(0.6,)) if scale.quick else each for each in (PAPERS, OURS)]


def rate_region(scale: Scale) -> str:
    """Fig. 5: the rates of FDX, relative to what TDD reaches with all the time in one direction."""
    binders = {
        "long separation, 10 users": _LONG,
        "short separation, 10 users": _SHORT,
        "long separation, 4 users": some_lines(_LONG, 0, 3, 6, 8),
        "long separation, 2 users": some_lines(_LONG, 0, 8),
    }
    figure, axes = new_figure("Full duplex against time division (synthetic binders)", 1, 2, sharey=True)
    figure.set_figheight(6)
    rows = {label: [label] for label in binders}
    for panel, tracer in zip(axes, _tracers(scale), strict=True):
        for label, binder in binders.items():
            points = list(region(Case.of(binder, 256 if scale.quick else 16), tracer))
            panel.plot(*np.transpose(points), ".-", label=label)
            least = min(up + down for up, down in points[1:-1])
            rows[label] += [f"{_down_at_half_up(points):.1f}%", f"{least:.1f}%"]
        panel.plot([0, 100], [100, 0], "k--", label="time division (TDD)")
        panel.set(title=tracer.name, xlabel="upstream rate, % of TDD's highest")
    axes[0].set(ylabel="downstream rate, % of TDD's highest")
    legend_below(figure, axes[0])
    save_figure(figure, scale.folder / "fig5-rate-region.png")
    columns = (f"{t.name}: {what}" for t in (PAPERS, OURS) for what in ("down at 50% up", "least up + down"))
    return markdown(["binder", *columns], rows.values())


def next_level(scale: Scale) -> str:
    """The downstream rate at 50% upstream as NEXT weakens, and where it meets the paper's figures."""
    weaker_db, rows = [0, 30] if scale.quick else [0, 5, 10, 15, 20], []
    for label, binder in (("long", _LONG), ("short", _SHORT)):
        cases = [
            Case.of(replace(binder, next_db=binder.next_db - db), 256 if scale.quick else 16)
            for db in weaker_db
        ]
        for tracer in _tracers(scale):
            shares = [_down_at_half_up(region(case, tracer)) for case in cases]
            needed_db = np.interp(_PAPERS_FIGURES, shares, weaker_db, left=np.inf, right=np.inf)
            needed = (f"{db:.1f} dB" if np.isfinite(db) else "out of range" for db in needed_db)
            rows.append([f"{label} separation, {tracer.name}", *(f"{s:.1f}%" for s in shares), *needed])
    header = ["NEXT weaker by", *(f"{db} dB" for db in weaker_db), *(f"for {f:g}%" for f in _PAPERS_FIGURES)]
    return markdown(header, rows)
