"""Frames from other programs' encoders, and damaged ones."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as drawn

from fdxd import InputError
from fdxd.daemon.net.control import answer
from fdxd.daemon.net.messages import Message
from fdxd.wire.codec import DTYPES, MAX_HEADER_BYTES, decode, encode
from fdxd.wire.update import Update

HEADER = {"v": 1, "seq": 2, "snapshot": False, "source": "go", "active": [True]}
ENTRY = {"name": "tone", "dtype": "<i4", "shape": [1]}

one_array = drawn.arrays(st.sampled_from(DTYPES), drawn.array_shapes(max_side=3))
named_arrays = st.dictionaries(st.text(max_size=5), one_array, min_size=1, max_size=3)


def with_binary(given, key):
    return {name.encode() if name == key else name: value for name, value in given.items()}


def test_nil_arrays_are_none():
    assert Update.from_frames([msgpack.packb(HEADER | {"arrays": None})]).arrays == {}
    with pytest.raises(InputError, match="one entry for each of the 1 further"):
        decode([msgpack.packb(HEADER | {"arrays": None}), bytes(4)])


@pytest.mark.parametrize("key", [*HEADER, "arrays", *ENTRY])
def test_a_binary_key_is_named(key):
    header = with_binary(HEADER | {"arrays": [with_binary(ENTRY, key)]}, key)
    with pytest.raises(InputError, match=f"the key {key} of .* is binary"):
        decode([msgpack.packb(header), bytes(4)])


@pytest.mark.parametrize("asked", [{b"cmd": "set"}, {"cmd": "set", "solver": {b"mode": "zf"}}])
def test_a_binary_key_in_a_request_is_named(asked):
    reply = answer(Message([b"id", b"", msgpack.packb(asked)]), {"set": lambda _: ({}, {})})
    assert "is binary" in msgpack.unpackb(reply[2])["error"]


def test_unknown_keys_of_any_type_are_ignored():
    assert Update.from_frames([msgpack.packb(HEADER | {b"trace": 1, 7: 2})]).seq == 2


@given(named_arrays)
def test_arrays_come_back_as_they_were_sent(arrays):
    def listed(each):
        return [(name, array.dtype, array.shape, array.tobytes()) for name, array in each.items()]

    assert listed(decode(encode({}, arrays))[1]) == listed(arrays)


@settings(max_examples=100)
@given(named_arrays, st.sampled_from(["cut", "split", "grown"]), st.data())
def test_a_frame_of_the_wrong_size_is_refused(arrays, damage, data):
    frames = list(map(bytes, encode({}, arrays)))
    frame = frames[index := data.draw(st.integers(0, len(frames) - 1))]
    at = data.draw(st.integers(0, len(frame) - 1))
    grown = frame + bytes(data.draw(st.sampled_from([1, 16, MAX_HEADER_BYTES])))
    frames[index : index + 1] = {"cut": [frame[:at]], "split": [frame[:at], frame[at:]], "grown": [grown]}[
        damage
    ]
    with pytest.raises(InputError):
        decode(frames)


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([-1, 0, 1, 2, 2**31, 2**62, 2**64 - 1]), max_size=4), st.sampled_from([0, 4, 8])
)
def test_no_shape_takes_memory_beyond_its_frame(shape, size):
    frame = bytes(size)
    try:
        array = decode([msgpack.packb({"v": 1, "arrays": [ENTRY | {"shape": shape}]}), frame], True)[1][
            "tone"
        ]
    except InputError as error:
        assert "shape" in str(error)
    else:
        assert array.nbytes == size and (not size or np.shares_memory(array, np.frombuffer(frame, np.uint8)))


@pytest.mark.parametrize(
    "header", [b"\xdd\xff\xff\xff\xff", b"\xdb\xff\xff\xff\xff", b"\x91" * 60_000, b"\x81\x90\0"]
)
def test_a_header_that_claims_too_much_is_refused(header):
    with pytest.raises(InputError, match="not valid msgpack"):
        decode([header])
