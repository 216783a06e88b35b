"""Whether a daemon's tables carry symbols while it follows a stream of estimates of a moving channel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import fdxd
from fdxd.config import Config
from fdxd.model.checks import WAYS
from fdxd_tools.private_daemon import PrivateDaemon
from fdxd_tools.reference.audit import audit
from fdxd_tools.shipped import DEPLOYED
from fdxd_tools.studies.common import Scale, markdown
from fdxd_tools.studies.prediction import predicted_error_rate, predicted_for_margins
from fdxd_tools.studies.table_feed import Loaded, TableFeed, table_feed
from fdxd_tools.studies.transmission import TRAINING_SYMBOLS, transmit
from fdxd_tools.synthetic.binder import SCENARIOS, Binder, thinned, tones_of
from fdxd_tools.synthetic.estimate import Estimator
from fdxd_tools.synthetic.stream import Moment, Stream

# The shipped band of 2 dB, moved down until errors can be counted. Its lower edge is 5 dB above capacity.
_COUNTABLE = {"snr_gap_db": 4.0, "margin_db": 2.0, "min_margin_db": 1.0}
_FIXED_PHASES = {"align_phases": False}  # the simulated data path follows no NT's phase
_DRIFT_DEG_S = 0.1
_TURN_DEG = 10.0


class Stage(NamedTuple):
    """A data path at one moment of the stream."""

    name: str
    estimate: int  # how many the daemon has had
    loaded: Loaded  # what the data path holds
    true: fdxd.Channel  # what its symbols go through


class Errors(NamedTuple):
    """Shares, over the line-tones that carry bits. A pair is upstream, downstream."""

    predicted: tuple[float, ...]  # of the symbols, by the gap and each tone's margin on the true channel
    counted: tuple[float, float]  # of the symbols
    counted_up_unpropagated: float  # had the equaliser fed back the symbols sent
    overloaded: float  # of the tones, both ways
    overloaded_with_exact_feedback: float  # had the feedback alone followed the true channel


def stream_config(every: int) -> dict[str, Any]:
    """The shipped configuration with a countable gap and margins, for one tone in `every`."""
    profile = thinned(Config.from_tables(DEPLOYED).profile, every)
    powers = {"power_up_dbm": profile.power_up_dbm, "power_down_dbm": profile.power_down_dbm}
    return DEPLOYED | {"profile": DEPLOYED["profile"] | powers | _COUNTABLE | _FIXED_PHASES}


def _scheduler(tables: fdxd.Tables) -> dict[str, Any]:
    """Factors (N, N) for h_up and h_down, of a disturbance that new feedback and gains can absorb.

    Upstream, all paths from every other NT in the decoding order turn, which leaves each power as it is.
    Downstream, the crosstalk into the line that is encoded last does.
    """
    lines = len(tables.order_up)
    turn = np.exp(1j * math.radians(_TURN_DEG))
    up, down = np.ones((2, lines, lines), np.complex64)
    up[:, tables.order_up[::2]] = turn
    down[tables.order_down[-1]] = turn
    np.fill_diagonal(down, 1)
    return {"h_up": up, "h_down": down}


def _turned(moment: Moment, turns: dict[str, Any]) -> Moment:
    """With the true channel and its estimate turned alike. The estimate's errors have no preferred phase."""
    true = {name: getattr(moment.true, name) * factor for name, factor in turns.items()}
    estimate = {name: moment.update.arrays[name] * factor for name, factor in turns.items()}
    update = replace(moment.update, arrays={**moment.update.arrays, **estimate})
    return moment._replace(true=replace(moment.true, **true), update=update)


def stages(feed: TableFeed, channel: fdxd.Channel, profile: fdxd.Profile, spell: int) -> Iterator[Stage]:
    """Run three spells of `spell` estimates, all under a drift.

    A turn of some paths begins the second, and a moved pair the third.
    """
    stream = Stream(Estimator(profile.probes, profile.error_floor_db), _DRIFT_DEG_S)
    moments = replace(stream, disturbed_at_s=2 * spell * stream.period_s).moments(channel)
    moment = next(moments)
    held = feed.respond(moment.update).at_rest
    yield Stage("one estimate", 1, held, moment.true)
    disturbances = {spell + 1: "paths turn", 2 * spell + 1: "a pair is moved"}
    turns: dict[str, Any] = {}
    for number in range(2, 3 * spell + 1):
        if number == spell + 1:
            turns = _scheduler(held.tables)
        moment = _turned(next(moments), turns)
        response = feed.respond(moment.update)
        if number in disturbances:
            yield Stage(f"{disturbances[number]}: left as it was", number, held, moment.true)
            yield Stage(f"{disturbances[number]}: first answer", number, response.answer, moment.true)
        held = response.at_rest
        if number % spell == 0:
            yield Stage("drift", number, held, moment.true)


def errors_at(stage: Stage, profile: fdxd.Profile, symbols: int) -> Errors:
    """Send so many symbols for each user and tone, with the same draws at every stage.

    The profile serves the prediction alone.
    """
    tables, transceiver, _ = stage.loaded
    sent = transmit(
        stage.true,
        tables,
        stage.loaded.feedback,
        transceiver,
        symbols,
        dither=True,
        training=TRAINING_SYMBOLS,
    )
    found = audit(stage.true, profile, transceiver, tables, is_true=True)
    predicted = tuple(
        predicted_for_margins(getattr(tables, f"bits_{way}"), profile.snr_gap_db, margins_db)
        for way, margins_db in zip(WAYS, found.margins_db, strict=True)
    )
    exact = audit(stage.true, profile, transceiver, tables.allocation, is_true=True)
    counted = (sent.errors_up, sent.errors_down)
    return Errors(
        predicted, counted, sent.errors_up_unpropagated, found.overloaded_share, exact.overloaded_share
    )


def symbols_on_a_stream(scale: Scale) -> str:
    """The share of wrong symbols on a stream of estimates, with drift and two disturbances."""
    every, spell, symbols = (256, 8, 512) if scale.quick else (64, 24, 2048)
    binder = Binder((30, 35, 50, 80), fext_db=6) if scale.quick else SCENARIOS["building-long"]
    with PrivateDaemon(stream_config(every)) as daemon, table_feed(daemon) as feed:
        profile = daemon.config.profile
        passed = list(stages(feed, binder.channel(tones_of(profile, every)), profile, spell))
    rows = []
    for stage in passed:
        errors = errors_at(stage, profile, symbols)
        up = (errors.predicted[0], errors.counted_up_unpropagated, errors.counted[0])
        down = (errors.predicted[1], errors.counted[1])
        shares = (*up, *down, errors.overloaded, errors.overloaded_with_exact_feedback)
        rows.append([stage.estimate, stage.name, *(f"{share:.2%}" for share in shares)])
    header = [
        "estimate",
        "stage",
        "up: predicted",
        "right decisions fed back",
        "counted",
        "down: predicted",
        "counted",
        "overloaded",
        "were the feedback exact",
    ]
    promised = predicted_error_rate(_COUNTABLE["snr_gap_db"] + _COUNTABLE["min_margin_db"])
    return f"{markdown(header, rows)}\n\nFor even bits, the gap and the least margin allow {promised:.2%}."
