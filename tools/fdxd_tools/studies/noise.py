"""What each fault of the reports of noise costs, without its remedy and with it."""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fdxd.config import Config
from fdxd.model.channel import Channel
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference.audit import audit
from fdxd_tools.shipped import DEPLOYED, varied
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.synthetic.binder import Binder, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.following import as_followed
from fdxd_tools.synthetic.noises import Noises, measured_snrs
from fdxd_tools.synthetic.stream import Stream

_BINDER = Binder((30, 45, 60, 80), fext_db=10)
_NO_REMEDY = {"noise_averaging": 1, "noise_hold_s": 0}
_CASES = {
    "none": Noises(),
    "reports scatter by 0.8 dB": Noises(scatter_db=0.8),
    "bursts of 15 dB": Noises(burst_db=15),
    "10 dB that is not reported": Noises(unreported_db=10),
    "all three at once": Noises(0.8, 15, 10),
}


class _Outcome(NamedTuple):
    """Of the last half of the reports."""

    rate_bps: float  # the mean fair rate
    overloaded: float  # the largest share, of the tables in force when a report is made
    rewritten: float  # the share of the tones, for each report


def _outcome(true: Channel, noises: Noises, has_remedies: bool, count: int) -> _Outcome:
    """Send so many estimates with their noise, and let the daemon come to rest after each."""
    rng = np.random.default_rng(0)
    rows = []
    with (
        PrivateDaemon(varied(DEPLOYED, {} if has_remedies else _NO_REMEDY, search=False)) as daemon,
        daemon.client() as client,
    ):
        profile = daemon.config.profile
        stream = Stream(Estimator(profile.probes, profile.error_floor_db))

        def at_rest() -> tuple[Any, ...]:
            for _ in client.tables(until_rest=True):
                pass
            return client.export_tables()

        first, *moments = islice(noises.moments(stream.moments(true)), count)
        client.send(first.update)
        for moment in moments:
            header, known, tables = at_rest()
            now = as_followed(moment.true, known)
            found = audit(now, profile, header["transceiver"], tables, is_true=True)
            rows.append((header["fair_rate_bps"], found.overloaded_share, client.status()["tones_rewritten"]))
            arrays = dict(moment.update.arrays)
            if has_remedies:
                arrays |= measured_snrs(now, tables, profile, header["transceiver"], rng)
            client.update(arrays, tables_seq=header["seq"])
    rates_bps, overloaded, rewritten = np.array(rows[len(rows) // 2 :]).T
    return _Outcome(rates_bps.mean(), overloaded.max(), np.diff(rewritten).mean() / true.tones)


def noise(scale: Scale) -> str:
    """Faults of the reports of noise: fair rate, overloaded tones, and tones rewritten for each report."""
    cases, count = (list(_CASES.items())[-1:], 6) if scale.quick else (list(_CASES.items()), 48)
    tone = tones_of(Config.from_tables(DEPLOYED).profile)
    true = _BINDER.channel(tone[:128] if scale.quick else tone)
    rows = []
    for name, noises in cases:
        outcomes = (_outcome(true, noises, has_remedies, count) for has_remedies in (False, True))
        rows.append(
            [name, *(f"{bps / 1e6:.0f} Mbit/s, {over:.2%}, {share:.1%}" for bps, over, share in outcomes)]
        )
    return markdown(["fault", "reports taken as they come", "averaged and held, with SNRs"], rows)
