"""A real daemon under reports that never pause, through a burst of noise and a line's return."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import fdxd
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.studies.common import NEAR_AND_FAR, Case, Scale, markdown

Array = NDArray[Any]

_REPORTS_HZ, _BANDS, _DRIFT = 20, 20, 0.005  # each report renews one band, in turn
_BURST_S, _AWAY_S, _END_S = (5, 8), (12, 15), 20
_BURST_DB, _LEAVER = 20, 0
_REPORTS = _END_S * _REPORTS_HZ


class Trace(NamedTuple):
    """One entry for each allocation that the daemon published."""

    time_s: Array  # of its arrival, since the snapshot
    report_s: Array  # when the last report that it allows for was due
    rates_bps: Array  # (allocations, lines), up plus down

    def before(self, event_s: float) -> Array:
        """The last rates that know nothing of this event."""
        return self.rates_bps[max(int(np.searchsorted(self.report_s, event_s)) - 1, 0)]


def _report(
    channel: fdxd.Channel, step: int, rng: np.random.Generator
) -> tuple[dict[str, Any], Array | None]:
    """The arrays and the active lines of one update."""
    due_s = step / _REPORTS_HZ
    if due_s in _BURST_S:
        band, factor = slice(channel.tones // 3), 10 ** (_BURST_DB / 10) if due_s == _BURST_S[0] else 1
        arrays = {name: getattr(channel, name)[band] * factor for name in ("noise_up", "noise_down")}
    else:
        band = slice(*(channel.tones * (step % _BANDS + end) // _BANDS for end in (0, 1)))
        gain = np.exp(_DRIFT * rng.normal(size=(channel.lines, 2)) @ [1, 1j]).astype(np.complex64)
        arrays = {"h_up": channel.h_up[band] * gain, "h_down": channel.h_down[band] * gain[:, None]}
    active = (np.arange(channel.lines) != _LEAVER) | (due_s == _AWAY_S[1]) if due_s in _AWAY_S else None
    return {"tone": channel.tone[band]} | arrays, active


def _listen(daemon: PrivateDaemon) -> list[tuple[float, int, Array]]:
    heard = []
    with daemon.client() as client:
        for header, _ in client.allocations():
            rates = np.add(header["rate_up_bps"], header["rate_down_bps"])
            heard.append((time.monotonic(), header["update_seq"] - 1, rates))
            if header["update_seq"] > _REPORTS:
                break
    return heard


def _trace(case: Case, mode: str, speed: float) -> Trace:
    powers = {key: getattr(case.profile, key) for key in ("power_up_dbm", "power_down_dbm")}
    tables = {"profile": {"preset": "212a"} | powers, "solver": {"mode": mode}}
    rng = np.random.default_rng(0)
    # The pool closes last: after a failure, the listener ends only when the daemon has gone.
    with ThreadPoolExecutor(1) as pool, PrivateDaemon(tables) as daemon, daemon.client() as client:
        listening = pool.submit(_listen, daemon)
        began_s = time.monotonic()
        client.snapshot(case.channel)
        for step in range(1, _REPORTS + 1):
            time.sleep(max(began_s + step / _REPORTS_HZ / speed - time.monotonic(), 0))
            client.update(*_report(case.channel, step, rng))
        client.flush()
        clock_s, steps, rates = map(np.array, zip(*listening.result(), strict=True))
    return Trace((clock_s - began_s) * speed, steps / _REPORTS_HZ, rates)


def _row(trace: Trace, resting_bps: float) -> list[str]:
    shares = [trace.before(event_s).sum() / resting_bps for event_s in (_BURST_S[0], _AWAY_S[0], _END_S)]
    usual = np.minimum(trace.before(_AWAY_S[1]), trace.rates_bps[-1])
    lowest = trace.rates_bps[trace.report_s >= _AWAY_S[1]].min(axis=0)
    stayed = (np.arange(len(usual)) != _LEAVER) & (usual > 0)
    return [f"{share:.1%}" for share in (*shares, (lowest[stayed] / usual[stayed]).min())]


def tracking(scale: Scale) -> str:
    """Each mode's sum rate under steady reports, as a share of its own rate at rest."""
    case, rows = Case.of(NEAR_AND_FAR, 128 if scale.quick else 1, "212a"), []
    figure, axes = new_figure(
        f"The daemon under {_REPORTS_HZ} reports a second (synthetic binder, ten lines of 20 to 250 m)",
        2,
        sharex=True,
    )
    figure.set_figwidth(10)
    modes = ("pd-dsb",) if scale.quick else ("pd-dsb", "co-asb", "iwf", "zf")
    for index, mode in enumerate(modes):
        resting_bps = case.solve(mode=mode).weighted_rate_bps
        trace = _trace(case, mode, 20 if scale.quick else 1)
        total_bps: Any = trace.rates_bps.sum(axis=1)
        for panel, values in zip(axes, (case.gbps(total_bps), 100 * total_bps / resting_bps), strict=True):
            panel.step(trace.time_s, values, where="post", label=mode, zorder=9 - index, linewidth=1.3)
        rows.append([mode, f"{case.gbps(resting_bps):.2f}", *_row(trace, resting_bps)])
    events = {
        _BURST_S: f"noise {_BURST_DB} dB up\non a third\nof the tones",
        _AWAY_S: "the shortest\nline is away",
    }
    for span_s, label in events.items():
        for panel in axes:
            panel.axvspan(*span_s, color="0.9", zorder=0)
        axes[0].text(
            np.mean(span_s), 0.98, label, transform=axes[0].get_xaxis_transform(), ha="center", va="top"
        )
    axes[0].set(ylabel="sum rate of all lines, Gbit/s", xlim=(0, _END_S), xticks=range(0, _END_S + 1, 2))
    axes[1].set(ylabel="% of the mode's rate at rest", ylim=(97, 101.5), xlabel="seconds since a cold start")
    axes[1].set_title(
        "close-up: how near each mode stays to what it reaches with no reports", fontsize="medium"
    )
    legend_below(figure, axes[0])
    save_figure(figure, scale.folder / "tracking.png")
    header = [
        "mode",
        "at rest, Gbit/s",
        f"{_BURST_S[0]} s after a cold start",
        f"{_AWAY_S[0] - _BURST_S[1]} s after the burst",
        f"{_END_S - _AWAY_S[1]} s after the return",
        "deepest dip of another line at the return, of its lower rate before and after",
    ]
    return markdown(header, rows)


STUDIES = (tracking,)
