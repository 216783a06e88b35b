"""What a daemon gains from a stream of estimates, by averaging them."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd_tools.objective import objective_bps
from fdxd_tools.pictures.figures import legend_below, new_figure, save_figure
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference.audit import audit
from fdxd_tools.shipped import DEPLOYED
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.synthetic.binder import SCENARIOS, Binder, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Moment, Stream

_DRIFT_DEG_S = 0.1
_MOST = DEPLOYED["profile"]["averaging"]
_ALONE = {"smoothing": False, "align_phases": False}  # `faults` has what these add, on all tones
_WAYS = {  # `averaging`, and the drift
    "averaging": (_MOST, 0.0),
    f"averaging, drift of {_DRIFT_DEG_S}°/s": (_MOST, _DRIFT_DEG_S),
    "no averaging": (1, 0.0),
}


def _answers(daemon: PrivateDaemon, moments: Iterator[Moment]) -> Iterator[list[float]]:
    """For each estimate, once the daemon rests: the fair rate, and the shares overloaded and rewritten."""
    config, before = daemon.config, None
    with daemon.client() as client:
        for _, update, true, _ in moments:
            client.send(update)
            *_, (header, _, tables) = client.tables(until_rest=True)
            is_rewritten = np.full(true.tones, before is None)
            for name, array in tables.arrays().items():
                if before is not None and not name.startswith("order_"):
                    is_rewritten |= (array != getattr(before, name)).reshape(true.tones, -1).any(axis=1)
            found = audit(true, config.profile, header["transceiver"], tables, is_true=True)
            rates = np.array([header["rate_up_bps"], header["rate_down_bps"]])
            yield [objective_bps(rates, config.solver), found.overloaded_share, float(is_rewritten.mean())]
            before = tables


def _draw(scale: Scale, channel: Channel, outcomes: NDArray[Any], disturbed: int) -> None:
    title = f"{channel.lines} synthetic lines, estimated again and again with Gaussian errors"
    figure, panels = new_figure(title, 1, 3)
    figure.set_figwidth(12)
    numbers = np.arange(1, outcomes.shape[1] + 1)
    for name, style, curves in zip(_WAYS, ("-", "--", "-"), outcomes.transpose(0, 2, 1), strict=True):
        for panel, curve, unit in zip(panels, curves, (1e-6, 100, 100), strict=True):
            panel.plot(numbers, unit * curve, style, label=name)
    for panel in panels:
        panel.axvline(disturbed, color="grey", ls=":", label="a pair is moved")
        panel.set_xlabel("estimates")
    rate, overloaded, rewritten = panels
    rate.set(title="Fair rate of a user", ylabel="Mbit/s", ylim=(0, 1.1e-6 * outcomes[:, :, 0].max()))
    top = max(110 * outcomes[:, :, 1].max(), 0.1)
    overloaded.set(title="Overloaded on the true channel", ylabel="% of the loaded tones")
    overloaded.set_ylim(-0.04 * top, top)
    rewritten.set(title="Rewritten for an estimate", ylabel="% of the tones", ylim=(-4, 104))
    legend_below(figure, rate)
    save_figure(figure, scale.folder / "averaging.png")


def learning(scale: Scale) -> str:
    """Fair rate, overloaded tones and rewritten tones against the number of estimates."""
    every, calm, count = (128, 8, 10) if scale.quick else (16, 64, 96)
    profile = thinned(Config.from_tables(DEPLOYED).profile, every)
    binder = Binder((30, 40)) if scale.quick else SCENARIOS["building-long"]
    channel, estimator = (
        binder.channel(tones_of(profile, every)),
        Estimator(profile.probes, profile.error_floor_db),
    )
    powers = {"power_up_dbm": profile.power_up_dbm, "power_down_dbm": profile.power_down_dbm}
    measured = []
    for averaging, drift_deg_s in _WAYS.values():
        stream = Stream(estimator, drift_deg_s, calm * Stream(estimator).period_s)
        keys = DEPLOYED["profile"] | powers | _ALONE | {"averaging": averaging}
        with PrivateDaemon(DEPLOYED | {"profile": keys}) as daemon:
            measured.append(list(_answers(daemon, islice(stream.moments(channel), count))))
    outcomes = np.array(measured) * [every, 1, 1]
    _draw(scale, channel, outcomes, calm + 1)
    numbers = [*(2**power for power in range(calm.bit_length())), calm + 1, count]
    rows = (
        [
            f"{number}{', a pair is moved' * (number == calm + 1)}",
            *(
                f"{bps / 1e6:.0f} Mbit/s, {over:.2%}, {anew:.0%}"
                for bps, over, anew in outcomes[:, number - 1]
            ),
        ]
        for number in numbers
    )
    late = outcomes[:, calm // 2 : calm, 2].mean(axis=1)
    summary = [
        ["most overloaded", *(f"{share:.3%}" for share in outcomes[:, :, 1].max(axis=1))],
        [f"rewritten, mean of {calm // 2 + 1} to {calm}", *(f"{share:.1%}" for share in late)],
    ]
    table = markdown(["estimate", *_WAYS], [*rows, *summary])
    cells = "the weighted geometric mean of the users' rates, the share overloaded, and the share rewritten"
    return f"{table}\n\nA cell has {cells}."
