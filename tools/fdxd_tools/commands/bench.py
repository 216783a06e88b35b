"""`fdxd bench`."""

import click
import numpy as np

from fdxd_tools.commands.layout import PlainTable
from fdxd_tools.commands.options import listed, notices, results

Sizes = tuple[tuple[int, int], ...]  # lines and tones

_TONES_OF_212A = 4053
_STREAM_SIZES = tuple((lines, _TONES_OF_212A) for lines in (10, 24, 48))
_SIZES, _MODES = ((2, 2048), (10, 4096), (24, 4096), (48, 8192)), ("pd-dsb", "co-asb", "iwf", "zf")
_LARGEST_DEPLOYED = 50_000  # lines times tones; beyond it, the first search alone takes minutes


def _size(text: str) -> tuple[int, int]:
    lines, tones = map(int, text.lower().split("x")) if "x" in text.lower() else (int(text), _TONES_OF_212A)
    if not (1 <= lines <= 48 and 1 <= tones <= 8192):
        raise click.BadParameter(f"{text} is not within 48 lines and 8192 tones")
    return lines, tones


def _spread_ms(samples_s: list[float]) -> str:
    """A 99th percentile of few samples is their maximum, so the count stands beside it."""
    median, tail = 1e3 * np.percentile(samples_s, [50, 99], method="higher")
    return f"{median:.1f} / {tail:.1f} ({len(samples_s)})"


@click.command()
@click.option(
    "--sizes",
    callback=listed(_size),
    show_default="10,24,48 for the stream, else 2x2048,10x4096,24x4096,48x8192",
    help="LINES, with the tones of profile 212a, or LINESxTONES. 48x8192 takes 4 GB.",
)
@click.option(
    "--modes",
    callback=listed(str),
    show_default=f"pd-dsb for the stream, else {','.join(_MODES)}",
    help="Those to compare.",
)
@click.option(
    "--seconds",
    type=click.FloatRange(0, 3600),
    show_default="40 for the stream, else 4",
    help="Of each stream, and for each other figure.",
)
@click.option("--tdd", is_flag=True, help='Run the stream with duplex = "tdd" too, beside full duplex.')
@click.option("--threads", type=click.IntRange(0, 1024), default=0, help="0 is one for each core.")
@click.option(
    "--only",
    type=click.Choice(["stream", "rest", "whole", "live"]),
    help="Only the table for a DPU's stream, a cold start, whole allocations, or changes of a few tones.",
)
def bench(
    sizes: Sizes | None,
    modes: tuple[str, ...] | None,
    seconds: float | None,
    tdd: bool,
    threads: int,
    only: str | None,
) -> None:
    """Measure speed, CPU time and memory on this machine.

    It starts daemons of its own. The first table is for the shipped configuration on a DPU's stream: a fresh
    estimate of every tone each 384 ms.
    """
    from fdxd.problem.setup import load_mode
    from fdxd_tools.commands.bench_stream import report_rest, report_stream

    for mode in modes or ():
        load_mode(mode)
    if only in (None, "stream"):
        duplexes = ("full", "tdd") if tdd else ("full",)
        stream_s = 40 if seconds is None else seconds
        report_stream(sizes or _STREAM_SIZES, modes or _MODES[:1], duplexes, stream_s, threads)
    if only in (None, "rest"):
        report_rest(sizes or _STREAM_SIZES[::2], modes or _MODES, threads)
    for name, report in (("whole", _whole), ("live", _live)):
        if only in (None, name):
            report(sizes or _SIZES, modes or _MODES, 4 if seconds is None else seconds, threads)


def _live(sizes: Sizes, modes: tuple[str, ...], seconds: float, threads: int) -> None:
    from fdxd_tools.rig.bench import binder_of
    from fdxd_tools.rig.live_bench import CHANGED_TONES, track

    table = PlainTable("size", "mode", "reaction, ms", "under load, ms", "CPU, ms", "cost", "rate", "peak MB")
    for lines, tones in sizes:
        (channel, spacing_hz), size, first = binder_of(lines, tones), f"{lines}x{tones}", None
        deployed = [("pd-dsb", "deployed")] * ("pd-dsb" in modes and lines * tones <= _LARGEST_DEPLOYED)
        for mode, service in [(mode, "plain") for mode in modes] + deployed:
            with notices.status(f"{size}: tracking with {mode}, {service}"):
                run = track(channel, spacing_hz, mode, service, threads, seconds)
            first = first or run
            shares = [f"{run.cpu_s / first.cpu_s:.2f}", f"{run.rate_bps / first.rate_bps:.3f}"]
            name, shares = (mode, shares) if service == "plain" else (service, ["", ""])
            spreads = map(_spread_ms, (run.reaction_s, run.loaded_reaction_s))
            table.add_row(size, name, *spreads, f"{1e3 * run.cpu_s:.1f}", *shares, f"{run.peak_mb:.0f}")
    results.print(table)
    results.print(
        f"Each update has new matrices for {CHANGED_TONES} tones. cost, rate: over the first mode's."
    )
    results.print("deployed: pd-dsb with the search, fair, in whole bits, on an estimate.")


def _whole(sizes: Sizes, modes: tuple[str, ...], seconds: float, threads: int) -> None:
    from fdxd.kernels.threads import using_threads
    from fdxd_tools.rig.bench import binder_of, kernel_gflops, time_daemon, time_twin

    table, notes = PlainTable("size", "mode", "iteration, ms", "reaction, ms", "peak MB", "twin"), []
    for lines, tones in sizes:
        size = f"{lines}x{tones}"
        with notices.status(f"{size}: the NumPy twin") as spinner:
            channel, spacing_hz = binder_of(lines, tones)
            twin_s = time_twin(channel)
            with using_threads(threads):
                sweep, product = kernel_gflops(channel, seconds / 4)
            for mode in modes:
                spinner.update(f"{size}: {mode}")
                timing = time_daemon(channel, spacing_hz, mode, threads, seconds)
                spreads, lead = (
                    map(_spread_ms, (timing.iteration_s, timing.reaction_s)),
                    twin_s / np.median(timing.iteration_s),
                )
                table.add_row(size, mode, *spreads, f"{timing.peak_mb:.0f}", f"{lead:.0f}x")
        notes.append(
            f"{size}: dual evaluation at {sweep:.0f} GFLOP/s, {sweep / product:.0%} of a matrix product"
        )
    results.print(table)
    results.print(
        "Times are median / 99th percentile (samples). twin: a NumPy iteration's time over the mode's."
    )
    results.print(*notes, sep="\n")
