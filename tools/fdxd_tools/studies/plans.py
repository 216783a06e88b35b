"""How often a line's maximum can change, and what each change rewrites."""

import time
from itertools import islice
from typing import NamedTuple

import numpy as np

from fdxd.wire.client import Client
from fdxd.wire.codec import Header
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.shipped import DEPLOYED
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.synthetic.binder import SCENARIOS, Binder, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Stream

_IDLE_BPS = 20e6  # the maximum of line 0 while it is idle
_ESTIMATES = 16
_POLL_S = 0.002


class _Change(NamedTuple):
    answer_s: float  # from `set` to an allocation that keeps the new maximum
    rewritten: float  # tones, over their number, until the next change
    own_bps: float  # line 0's downstream rate, just before the next change
    others_bps: float  # the fair rate of all other users, likewise


def _others_bps(status: Header) -> float:
    """The weighted geometric mean of all rates but line 0's downstream."""
    up_bps, down_bps = status["rate_up_bps"], status["rate_down_bps"][1:]
    weights = [status["weights_up"]] * len(up_bps) + [status["weights_down"]] * len(down_bps)
    return float(np.exp(np.average(np.log(up_bps + down_bps), weights=weights)))


def _rest(client: Client) -> Header:
    while (status := client.status())["pending"] or status["state"] == "running":
        time.sleep(0.05)
    return status


def _change(client: Client, most_bps: float | None, interval_s: float | None) -> _Change:
    """Set line 0's maximum, and wait for so long, or with None until the daemon rests."""
    before = client.status()
    began_s = time.monotonic()
    client.set_line(0, max_rate_down_bps=most_bps)
    while client.status()["pending"]:
        time.sleep(_POLL_S)
    answer_s = time.monotonic() - began_s
    if interval_s is None:
        after = _rest(client)
    else:
        time.sleep(max(interval_s - answer_s, 0))
        after = client.status()
    rewritten = (after["tones_rewritten"] - before["tones_rewritten"]) / after["tones"]
    return _Change(answer_s, rewritten, after["rate_down_bps"][0], _others_bps(after))


def _row(client: Client, idle_bps: float, interval_s: float | None, rounds: int) -> list[str]:
    free = _rest(client)
    changes = [_change(client, most_bps, interval_s) for most_bps in (idle_bps, None) * rounds]
    others = np.mean([each.others_bps for each in changes[::2]]) / _others_bps(free)
    own = np.mean([each.own_bps for each in changes[1::2]]) / free["rate_down_bps"][0]
    return [
        "at rest" if interval_s is None else f"every {interval_s:g} s",
        f"{1e3 * np.median([each.answer_s for each in changes]):.0f} ms",
        f"{np.mean([each.rewritten for each in changes]):.1f}",
        f"{others - 1:+.1%}",
        f"{own:.0%}",
    ]


def changing_plans(scale: Scale) -> str:
    """One line's maximum, lowered and lifted in turn, in a daemon with the shipped configuration."""
    binder = Binder((30, 40)) if scale.quick else SCENARIOS["building-long"]
    with PrivateDaemon(DEPLOYED) as daemon, daemon.client() as client:
        profile = daemon.config.profile
        every = 128 if scale.quick else 1
        true = binder.channel(tones_of(profile, every))
        moments = Stream(Estimator(profile.probes, profile.error_floor_db)).moments(true)
        for moment in islice(moments, _ESTIMATES):
            client.send(moment.update)
        client.flush()
        intervals_s = (None,) if scale.quick else (None, 3.0, 1.0, 0.25)
        rounds = 1 if scale.quick else 4
        rows = [_row(client, _IDLE_BPS / every, interval_s, rounds) for interval_s in intervals_s]
    header = ["changes", "answer", "whole tables rewritten", "the others gain", "the line gets back"]
    return markdown(header, rows)


STUDIES = (changing_plans,)
