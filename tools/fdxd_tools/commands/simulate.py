"""`fdxd simulate`."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd.model.errors import require_within
from fdxd.wire.files import save_arrays
from fdxd_tools.commands.estimating import estimator_for, floor_option, probes_option, stream_estimator
from fdxd_tools.commands.options import NEW_FILE, listed, offline_config_option, results
from fdxd_tools.commands.receivers import receiver_options
from fdxd_tools.synthetic.binder import SCENARIOS, Binder, tones_of
from fdxd_tools.synthetic.cable import CABLES
from fdxd_tools.synthetic.noises import Noises
from fdxd_tools.synthetic.receivers import Receivers
from fdxd_tools.synthetic.stream import Moment, Stream, true_updates
from fdxd_tools.synthetic.timeline import save_recording, timeline


def _check_stream_options(is_stream: bool, receivers: Receivers, out: Path) -> None:
    def is_given(name: str) -> bool:
        return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT

    if not is_stream and (is_given("drift_deg_s") or is_given("disturbed_at_s")):
        raise click.UsageError("--drift and --disturb-at need --stream")
    if not is_stream and any(map(is_given, ("noise_scatter_db", "burst_db", "unreported_db"))):
        raise click.UsageError("--noise-scatter-db, --burst-db and --unreported-db need --stream")
    if not is_stream and receivers != Receivers():
        raise click.UsageError("the receivers' faults, such as --jitter-ps and --tone-step, need --stream")
    if is_stream and is_given("rate_hz"):
        raise click.UsageError("--stream takes no --rate: an estimate comes each --probes x 6 ms")
    if is_stream and out.suffix.lower() != ".mcap":
        raise click.BadParameter("must end in .mcap for a stream", param_hint="--out")


def _save_stream(
    stream: Stream,
    noises: Noises,
    receivers: Receivers,
    channel: Channel,
    seconds: float,
    out: Path,
    true_out: Path | None,
) -> None:
    count = stream.estimates_in(seconds)

    def moments() -> Iterator[Moment]:
        return noises.moments(islice(stream.moments(channel), count))

    if (
        stream.disturbed_at_s is not None
        and stream.disturbed_at_s > (last_s := (count - 1) * stream.period_s) + 1e-9
    ):
        raise click.BadParameter(f"is after the last estimate, at {last_s:g} s", param_hint="--disturb-at")
    save_recording(
        out,
        ((each.seconds, each.update) for each in receivers.moments(moments())),
    )
    what = f"a synthetic binder of {channel.lines} lines and {channel.tones} tones"
    results.print(f"{out}: {count} estimates, {1e3 * stream.period_s:g} ms apart, of {what}", soft_wrap=True)
    if true_out:
        if true_out.suffix.lower() == ".npz":
            save_arrays(true_out, deque(moments(), maxlen=1)[0].true.arrays())
            results.print(f"{true_out}: the true channel at the last estimate", soft_wrap=True)
        else:
            save_recording(true_out, true_updates(moments()))
            results.print(f"{true_out}: the true channel at each estimate", soft_wrap=True)


@click.command()
@click.option("--out", type=NEW_FILE, required=True, help="A channel (.npz) or a recording (.mcap).")
@click.option("--scenario", type=click.Choice(SCENARIOS), help="Ten lines; the default is building-long.")
@click.option("--lengths", "lengths_m", callback=listed(float), help="Line lengths in m, as 30,35,50.")
@click.option("--cable", type=click.Choice(CABLES, case_sensitive=False), help="The default is B05a.")
@click.option("--drop", "drop_m", type=float, help="Metres of each line, at the NT, outside the binder.")
@click.option("--seed", type=click.IntRange(0), help="Of the crosstalk, and of a recording's events.")
@click.option("--fext-db", type=float, help="Added to the far-end crosstalk.")
@click.option("--next-db", type=float, help="Added to the crosstalk between NTs.")
@click.option("--echo-db", type=float, help="The DPU's cancellation depth; the default is perfect.")
@click.option("--noise-dbm-hz", type=float, help="The default is -140.")
@click.option("--stubs", type=int, help="Open ends of wire in each home.")
@click.option("--stub-m", type=float, help="The longest of those; the default is 20.")
@click.option("--late-echo-ns", type=float, help="Some of each crosstalk also comes up to so much later.")
@click.option("--every", type=click.IntRange(1), default=1, help="Keep one tone in this many.")
@click.option("--seconds", type=float, default=10.0, help="A recording's length.")
@click.option("--rate", "rate_hz", type=float, default=4.0, help="A recording's updates per second.")
@click.option(
    "--stream", "is_stream", is_flag=True, help="Record an estimate of all tones each --probes x 6 ms."
)
@click.option(
    "--drift", "drift_deg_s", default=0.0, help="Degrees a second that a stream's paths turn, as 0.1."
)
@click.option(
    "--disturb-at", "disturbed_at_s", type=float, help="The second of a stream at which a pair is moved."
)
@click.option("--noise-scatter-db", default=0.0, help="A stream reports its noise with this scatter, as 0.8.")
@click.option("--burst-db", default=0.0, help="Noise hits a stream's last line every 3 s, as 15.")
@click.option(
    "--unreported-db", default=0.0, help="From 1 s on, its first line has more noise than reported."
)
@receiver_options
@probes_option
@floor_option
@click.option("--true-out", type=NEW_FILE, help="The true channel or recording behind the estimate.")
@offline_config_option
def simulate(
    out: Path,
    scenario: str | None,
    every: int,
    seconds: float,
    rate_hz: float,
    is_stream: bool,
    drift_deg_s: float,
    disturbed_at_s: float | None,
    noise_scatter_db: float,
    burst_db: float,
    unreported_db: float,
    receivers: Receivers,
    probes: int | None,
    error_floor_db: float | None,
    true_out: Path | None,
    config: Config,
    **given: Any,
) -> None:
    """Make a synthetic binder on the profile's tones.

    A recording adds drift, noise bursts, and a line that leaves and returns. With --probes or
    --error-floor-db, --out gets an estimate and the variance of its errors. With --stream it gets what a DPU
    sends instead: one fresh estimate of every tone after another, with any faults of real receivers.
    """
    for flag, path in (("--out", out), ("--true-out", true_out)):
        if path and path.suffix.lower() not in (".npz", ".mcap"):
            raise click.BadParameter(
                "must end in .npz for a channel or .mcap for a recording", param_hint=flag
            )
    if true_out and true_out.resolve() == out.resolve():
        raise click.UsageError("--out and --true-out must be different files")
    if scenario and given["lengths_m"]:
        raise click.UsageError("give --scenario or --lengths, not both")
    _check_stream_options(is_stream, receivers, out)
    require_within("--seconds", seconds, 1e-3, 1e6)
    require_within("--rate", rate_hz, 1e-3, 1e4)
    fields = {name: value for name, value in given.items() if value is not None}
    binder = (
        Binder(**fields) if given["lengths_m"] else replace(SCENARIOS[scenario or "building-long"], **fields)
    )
    estimator = (stream_estimator if is_stream else estimator_for)(
        probes, error_floor_db, config.profile, binder.seed
    )
    if true_out and not estimator:
        raise click.UsageError("--true-out needs an estimate: give --probes or --error-floor-db")
    tone = tones_of(config.profile, every)
    config.daemon.require_within_limits("the binder", len(tone), len(binder.lengths_m))
    channel = binder.channel(tone, config.profile.tone_spacing_hz)
    if is_stream and estimator:
        if receivers.tone_step > 1 and every > 1:
            raise click.UsageError("give --tone-step or --every, not both")
        receivers = replace(receivers, tone_spacing_hz=config.profile.tone_spacing_hz, seed=binder.seed)
        noises = Noises(noise_scatter_db, burst_db, unreported_db, binder.seed)
        _save_stream(
            Stream(estimator, drift_deg_s, disturbed_at_s), noises, receivers, channel, seconds, out, true_out
        )
        return
    for path, seen_by in [(out, estimator), *([(true_out, None)] if true_out else [])]:
        what = f"a synthetic binder of {channel.lines} lines and {channel.tones} tones"
        what = f"an estimate of {what}" if seen_by else what
        if path.suffix.lower() == ".npz":
            save_arrays(path, (seen_by.channel(channel) if seen_by else channel).arrays())
        else:
            updates = timeline(channel, seconds, rate_hz, binder.seed)
            count = save_recording(path, seen_by.updates(updates) if seen_by else updates)
            what = f"{count} updates to {what}"
        results.print(f"{path}: {what}", soft_wrap=True)
