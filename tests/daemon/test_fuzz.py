"""No input crashes the decoders or changes the channel in part."""

from unittest.mock import patch

import msgpack
import numpy as np
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from daemon_support import serving
from fdxd import InputError, SolverSettings
from fdxd.config import DaemonSettings
from fdxd.daemon.host import memory
from fdxd.daemon.intake import Intake
from fdxd.daemon.status import channel_status
from fdxd.model.checks import ARRAYS, MIN_BITS
from fdxd.problem.setup import Setup
from fdxd.wire.codec import DTYPES
from fdxd.wire.update import Update
from support import PROFILE, altered, binder, raw_socket

CHANNEL = binder((30, 40), every=1500, echo_db=30)
CHANNEL = altered(CHANNEL, error_up=1e6 * CHANNEL.noise_down, error_down=1e6 * CHANNEL.noise_down)
CHANNEL = altered(CHANNEL, **dict.fromkeys(MIN_BITS, np.ones(CHANNEL.noise_down.shape, "<i4")))
PLAN = Setup.of(PROFILE, SolverSettings(), {})

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=4)
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)
# Made once: Hypothesis takes longer to make a strategy than to draw from it.
array_names = st.sets(st.sampled_from(ARRAYS[1:]), min_size=1).map(sorted) | st.just(ARRAYS[1:])
mutations = st.sampled_from(["key", "entry", "bytes", "header bytes", "frames"])
entry_keys = st.sampled_from(["name", "dtype", "shape"])
entry_values = st.sampled_from([*DTYPES, *ARRAYS]) | st.lists(st.integers(-1, 12), max_size=4) | values
other_frames = st.lists(st.binary(), max_size=2)


@st.composite
def mutated_updates(draw):
    names = ["tone", *draw(array_names)]
    arrays = {name: CHANNEL.arrays()[name] * (1 if name == "tone" else 2) for name in names}
    packed, *frames = map(bytes, Update(2, draw(st.booleans()), arrays, [True, False]).frames())
    header, index = msgpack.unpackb(packed), draw(st.integers(0, len(frames) - 1))
    match draw(mutations):
        case "key":
            header[draw(st.sampled_from([*header, "source"]))] = draw(values)
        case "entry":
            header["arrays"][index][draw(entry_keys)] = draw(entry_values)
        case "bytes":
            frames[index] = draw(st.binary(min_size=len(frames[index]), max_size=len(frames[index])))
        case "header bytes":
            at = draw(st.integers(0, len(packed)))
            return [packed[:at] + draw(st.binary(max_size=3)) + packed[at + 1 :], *frames]
        case "frames":
            frames[index : index + 1] = draw(other_frames)
    return [msgpack.packb(header), *frames]


@patch.object(memory, "_tightest_limit", lambda: (2**30, "the limit"))  # asking the system is slow
@settings(max_examples=1000)
@given(mutated_updates())
def test_an_update_is_applied_whole_or_not_at_all(frames):
    intake = Intake(lambda _: PLAN, DaemonSettings())
    intake.apply(Update.of(CHANNEL, 1))
    intake.apply(Update(2, False, CHANNEL.arrays()))  # from here on, arrays are written in place
    try:
        intake.apply(update := Update.from_frames(frames))
        expected = update.arrays
    except InputError:
        expected = CHANNEL.arrays()
        assert intake.channel().active is None and intake.revision.updates == 2
    after = intake.channel().arrays()
    assert all(np.array_equal(after[name], array) for name, array in expected.items())
    assert all(np.isfinite(array).all() for array in after.values())
    msgpack.packb(channel_status(intake.situation, stale_after_s=1.0))


def test_no_request_upsets_the_daemon():
    keys = st.sampled_from(SolverSettings.__struct_fields__) | st.text(max_size=4)
    commands = st.sampled_from(["set", "set", "status", "allocation", "reload"]) | values
    tables = st.dictionaries(keys, st.floats(0, 2) | values, max_size=2) | values
    requests = st.binary() | st.fixed_dictionaries({"cmd": commands, "solver": tables}).map(msgpack.packb)
    with serving() as (daemon, client), raw_socket(zmq.REQ, daemon.config.daemon.control) as socket:
        client.snapshot(CHANNEL)

        @settings(max_examples=400)
        @given(st.lists(requests, min_size=1, max_size=2))
        def ask(frames):
            before = client.status()["overrides"]
            socket.send_multipart(frames)
            reply = msgpack.unpackb(socket.recv_multipart()[0])
            assert reply["ok"] or (reply["error"] and client.status()["overrides"] == before)

        ask()
        assert client.status()["faults"] == 0 and "request failed" not in daemon.log()
