"""The tables of `fdxd bench` for the shipped configurations: on a DPU's stream, and on a snapshot alone."""

import numpy as np

from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.options import notices, results
from fdxd_tools.rig.stream_bench import DRIFT_DEG_S, LENGTHS_M, STREAM, StreamBench, StreamRun
from fdxd_tools.shipped import DEPLOYED, GFAST, varied

_ON_TIME = 1.05  # periods: the longest mean interval that still counts as the DPU's pace
_REST_PATIENCE_S = 120


def keeps_up(run: StreamRun) -> str:
    """It is unproven if no answer was late, but this machine made the estimates slower than a DPU would."""
    if late := sum(seconds > STREAM.period_s for seconds in run.answer_s):
        return f"no: {late} late"
    return "yes" if run.interval_s <= _ON_TIME * STREAM.period_s else "unproven"


def _figures(run: StreamRun, drifting: StreamRun, reception_s: float, resting_bps: float) -> dict[str, str]:
    def beside_reception(seconds: float) -> str:
        return f"{1e3 * seconds:.1f} ({seconds / reception_s:.2f})"

    def median_of_second_half(each: StreamRun) -> str:
        return beside_reception(float(np.median(each.answer_s[len(each.answer_s) // 2 :])))

    start_s, rate_bps = run.seconds_to(0.99 * resting_bps), run.rates_bps[-1][1]
    return {
        "estimates": str(len(run.answer_s)),
        "bare reception, ms": f"{1e3 * reception_s:.1f}",
        "answer, still cable, ms*": median_of_second_half(run),
        f"answer, drift of {DRIFT_DEG_S} deg/s, ms*": median_of_second_half(drifting),
        "answer, moved pair, ms": beside_reception(run.moved_pair_s),
        "answer, slowest, ms": beside_reception(max(run.answer_s)),
        "snapshot to 99% of resting, s": "not reached" if start_s is None else f"{start_s:.2f}",
        "rate at the end, Mbit/s": f"{rate_bps / 1e6:.1f}",
        "rate over resting": f"{rate_bps / resting_bps:.3f}",
        "tones rewritten an estimate*": f"{run.rewritten_share:.1%}",
        "CPU, of one core*": f"{run.busy_cores:.0%}",
        "CPU under drift*": f"{drifting.busy_cores:.0%}",
        "peak memory, MB": f"{max(run.peak_mb, drifting.peak_mb):.0f}",
        "between estimates, ms*": f"{1e3 * run.interval_s:.0f}",
        f"keeps up with {1e3 * STREAM.period_s:.0f} ms": keeps_up(run),
    }


def _columns(
    bench: StreamBench, size: str, modes: tuple[str, ...], duplex: str, seconds: float, notes: list[str]
) -> dict[str, dict[str, str]]:
    """Each mode's figures on one binder."""
    runs = {}
    for mode in modes:
        with notices.status(f"{size}: the stream, with {mode}"):
            runs[mode] = [bench.run(mode, seconds, duplex, drift) for drift in (0, DRIFT_DEG_S)]
    with notices.status(f"{size}: a bare subscriber, and the resting rate"):
        reception_s = bench.reception_s()
        resting_bps, _, has_rested = bench.rest(varied(DEPLOYED, {"duplex": duplex}), _REST_PATIENCE_S)
    if not has_rested:
        notes.append(f"{size}: the solver had not rested after {_REST_PATIENCE_S} s; its rate then is used.")
    return {
        mode: _figures(still, drifting, reception_s, resting_bps) for mode, (still, drifting) in runs.items()
    }


def report_stream(
    sizes: tuple[tuple[int, int], ...],
    modes: tuple[str, ...],
    duplexes: tuple[str, ...],
    seconds: float,
    threads: int,
) -> None:
    """One table for each mode, with a column for each size and duplex."""
    columns: dict[str, dict[str, dict[str, str]]] = {mode: {} for mode in modes}
    notes: list[str] = []
    for lines, tones in sizes:
        with notices.status(f"{lines}x{tones}: making the binder"):
            bench = StreamBench(lines, tones, threads)
        for duplex in duplexes:
            size = f"{lines}x{tones}" if duplex == "full" else f"{lines}x{tones} TDD"
            for mode, figures in _columns(bench, size, modes, duplex, seconds, notes).items():
                columns[mode][size] = figures
    for mode, by_size in columns.items():
        table = PlainTable(f"a DPU's stream, {mode}", *by_size)
        for name in next(iter(by_size.values())):
            table.add_row(name, *(figures[name] for figures in by_size.values()))
        results.print(table, "")
    results.print(
        f"The shipped configuration, on synthetic lines of {LENGTHS_M[0]} to {LENGTHS_M[1]} m.",
        "Each estimate holds every tone's matrices.",
        "answer: from sending an estimate to holding its changes; late if over a period.",
        "bare reception: of an estimate, by a process that does nothing else.",
        "In brackets: an answer over that.",
        "Rows that name no drift are for the still cable. The pair is moved at the end of that stream.",
        "rate: the lines' weighted geometric mean.",
        "resting: that of pd-dsb on the snapshot alone.",
        "unproven: none was late, but the benchmark made its estimates too slowly.",
        "*: in the second half of the stream; for answers, the median.",
        *notes,
        sep="\n",
    )


def report_rest(sizes: tuple[tuple[int, int], ...], modes: tuple[str, ...], threads: int) -> None:
    """Set each mode's rate and CPU time beside those of `pd-dsb`, under both shipped files."""
    choices: dict[str, dict[str, object]] = {"pd-dsb": {}, "pd-dsb, no search": {"search": False}}
    choices |= {mode: {"mode": mode} for mode in modes if mode != "pd-dsb"}
    table = PlainTable("size", "file", "mode", "Mbit/s", "share", "CPU, s", "share", "at rest")
    for lines, tones in sizes:
        bench, size = StreamBench(lines, tones, threads), f"{lines}x{tones}"
        for file, tables in (("fdxd.toml", DEPLOYED), ("gfast.toml", GFAST)):
            first = None
            for name, keys in choices.items():
                with notices.status(f"{size}: {file}, {name}"):
                    rest = bench.rest(varied(tables, {}, **keys), _REST_PATIENCE_S)
                first = first or rest
                rates = f"{rest.fair_rate_bps / 1e6:.1f}", f"{rest.fair_rate_bps / first.fair_rate_bps:.1%}"
                times = f"{rest.cpu_s:.2f}", f"{rest.cpu_s / first.cpu_s:.2f}"
                table.add_row(size, file, name, *rates, *times, "yes" if rest.has_rested else "no")
    results.print(table)
    results.print("The fair rate at rest, and the CPU time from a snapshot until then. share: of pd-dsb's.")
