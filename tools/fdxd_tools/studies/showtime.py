"""Whether the customers who stay notice a join, a plan, a leave and a restart, behind slow hardware."""

import time
from collections.abc import Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

import fdxd
from fdxd.config import Config
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.rig.subscription import Subscription
from fdxd_tools.shipped import GFAST, varied
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.studies.qam import Qam
from fdxd_tools.synthetic.binder import Binder, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Stream

_LOAD_S = 0.24
_SYMBOLS = 256  # for each tone and line, after each load
_BINDER = Binder((30, 33, 45, 48, 80, 120), fext_db=6)
_VISITOR = 1  # the line that joins and leaves
_STAYS = np.arange(len(_BINDER.lengths_m)) != _VISITOR
_PLAN_BPS = 100e6


def _levels(tables: fdxd.Tables) -> NDArray[Any]:
    """Those at which the NTs should receive their symbols, (K, N)."""
    return np.asarray(tables.gain_down * np.sqrt(tables.psd_down))


def wrong_symbols(true: fdxd.Channel, tables: fdxd.Tables, levels: NDArray[Any]) -> tuple[int, int]:
    """Send symbols down a linear TDD binder, to NTs whose equalisers expect these `levels`.

    Returns how many of those for the lines that stay are wrong, and how many there were.
    """
    rng, qam = np.random.default_rng(0), Qam(tables.bits_down, np.ones(levels.shape))
    symbols = qam.draw(rng, _SYMBOLS)
    noise = (
        rng.standard_normal((*levels.shape, 2 * _SYMBOLS)).view(complex)
        * np.sqrt(true.noise_down / 2)[..., None]
    )
    heard = true.h_down @ tables.precoder @ (np.sqrt(tables.psd_down)[..., None] * symbols) + noise
    is_wrong = qam.differ(qam.decide(heard / np.where(levels == 0, np.inf, levels)[..., None]), symbols)
    counts = (tables.bits_down > 0) & _STAYS
    return int(is_wrong[counts].sum()), int(counts.sum()) * _SYMBOLS


class Hardware:
    """Takes one set of tables at a time, and merges those that come meanwhile."""

    def __init__(self, subscription: Subscription) -> None:
        self.loads: list[fdxd.Tables] = []  # all that have been in force
        self._subscription = subscription
        self._waiting: fdxd.Tables | None = None
        self._free_at_s = 0.0

    def run_for(self, seconds: float) -> None:
        until_s = time.monotonic() + seconds
        while time.monotonic() < until_s:
            received = self._subscription.receive() if self._subscription.poll(5) else None
            if received and not (received[0]["restored"] and self.loads):
                assert isinstance(received[1], fdxd.Tables)
                self._waiting = received[1]
            if self._waiting and time.monotonic() >= self._free_at_s:
                self._load(self._waiting)
                self._waiting = None

    def _load(self, tables: fdxd.Tables) -> None:
        held = self.loads[-1].arrays() if self.loads else {}
        if not all(np.array_equal(array, held.get(name, ())) for name, array in tables.arrays().items()):
            self.loads.append(deepcopy(tables))
            self._free_at_s = time.monotonic() + _LOAD_S


def _phases(
    daemon: PrivateDaemon, hardware: Hardware, true: fdxd.Channel, spell: int, every: int
) -> Iterator[str]:
    """Play the DPU. Each phase lasts `spell` estimates, at their real pace, and then yields its name."""
    profile = daemon.config.profile
    stream = Stream(Estimator(profile.probes, profile.error_floor_db))
    moments = stream.moments(true)
    snapshot = next(moments).update

    def estimates(count: int, is_row_known: bool = True, **header: Any) -> None:
        for _ in range(count):
            arrays = dict(next(moments).update.arrays)
            if not is_row_known:
                arrays["h_down"] = arrays["h_down"] * _STAYS[:, None]
            client.update(arrays, **header)
            hardware.run_for(stream.period_s)
        client.flush()

    with daemon.client() as client:
        client.send(replace(snapshot, active=_STAYS))
        estimates(2 * spell)
        yield "start"
        estimates(spell // 2, is_row_known=False, active=np.ones_like(_STAYS), training=~_STAYS)
        estimates(2 * spell, training=np.zeros_like(_STAYS))
        yield "a line trains and joins"
        client.set_line(0, max_rate_down_bps=_PLAN_BPS / every)
        estimates(spell)
        yield "another gets a plan of 100 Mbit/s"
        estimates(spell, active=_STAYS)
        yield "the first leaves"
        daemon.process.terminate()
        daemon.process.wait(30)
        daemon.start()
        arrays = {**snapshot.arrays, **next(moments).update.arrays}
        client.snapshot(fdxd.Channel.from_arrays(arrays, _STAYS), resume=True)
        estimates(spell)
        yield "the daemon restarts"


def _error_rates(true: fdxd.Channel, loads: list[fdxd.Tables]) -> list[str]:
    """Give the share of wrong symbols after each load but the first, for NTs that are told and that are not.

    An NT begins with the right level, as it does on a tone that was off. After that only a ratio moves it.
    """
    shares = []
    for is_told in (True, False):
        counts = np.zeros(2)
        levels = np.zeros(loads[0].bits_down.shape, complex)
        for before, tables in zip([None, *loads], loads, strict=False):
            real = np.einsum("kni,kin->kn", true.h_down, tables.precoder) * np.sqrt(tables.psd_down)
            was = _levels(before) if before else 0 * levels
            ratios = _levels(tables) / np.where(was == 0, 1, was) if is_told else 1
            levels = np.where(was == 0, real, levels * ratios)
            counts += wrong_symbols(true, tables, levels) if before else (0, 0)
        shares.append(f"{counts[0]:.0f} of {counts[1]:.0f}" if counts[1] else "-")
    return shares


def showtime(scale: Scale) -> str:
    """Wrong downstream symbols of the customers who stay, behind hardware that takes 240 ms for a table."""
    every, spell = (128, 2) if scale.quick else (16, 12)
    profile = thinned(Config.from_tables(GFAST).profile, every)
    keys = {
        "power_up_dbm": profile.power_up_dbm,
        "power_down_dbm": profile.power_down_dbm,
        "align_phases": False,
    }
    true = _BINDER.channel(tones_of(profile, every))
    phases = {}
    with (
        PrivateDaemon(varied(GFAST, keys)) as daemon,
        zmq.Context() as context,
        closing(Subscription(context, daemon.config.daemon.allocations, "tables", False)) as subscription,
    ):
        hardware = Hardware(subscription)
        first = 0
        for name in _phases(daemon, hardware, true, spell, every):
            phases[name] = hardware.loads[first:]
            first = len(hardware.loads) - 1
    rows = [[name, len(loads) - 1, *_error_rates(true, loads)] for name, loads in list(phases.items())[1:]]
    return markdown(["event", "reconfigurations", "NTs are told the ratio", "they are not"], rows)
