"""The daemon's own reader of ZeroMQ's wire protocol, fed well-formed and damaged streams."""

import socket
import tracemalloc
from contextlib import contextmanager, suppress
from itertools import cycle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdxd.daemon.net.listener import is_readable
from fdxd.daemon.net.messages import MAX_FRAMES
from fdxd.daemon.net.zmtp import Connection

SIGNATURE = b"\xff" + bytes(8) + b"\x7f"
HELLO = (SIGNATURE + b"\x03\x01NULL").ljust(64, b"\0") + b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03PUB"
HELLO_2 = SIGNATURE + b"\x01\x01\0\0"
PING, PONG = b"\x04\x09\x04PING\0\0hi", b"\x04\x07\x04PONGhi"
SUBSCRIPTION = b"\0\x07\x01update"
LIMIT_BYTES = 20_000


def framed(frames, long=False, between=b""):
    def head(size, more):
        return bytes([more | 2]) + size.to_bytes(8) if long or size > 255 else bytes([more, size])

    return between.join(head(len(each), n < len(frames)) + each for n, each in enumerate(frames, 1))


def fed(stream, piece_bytes=(5000,), limit_bytes=LIMIT_BYTES):
    """The messages (None for a refused one), the answer, and the error that ends it after a hang-up."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        connection, messages, at, sizes = Connection(ours, limit_bytes), [], 0, cycle(piece_bytes)
        with pytest.raises((EOFError, ConnectionError)) as end:
            while True:
                if at < len(stream):
                    at += theirs.send(stream[at : at + next(sizes)])
                if at == len(stream):
                    theirs.shutdown(socket.SHUT_WR)
                while is_readable(ours):
                    connection.read(messages)
        listed = [None if refusal else list(map(bytes, frames)) for frames, refusal in messages]
        return listed, theirs.recv(99_999), end.value


topics = st.sampled_from([b"update", b"update", b"updates", b"updat", b"", b"hello" * 60])
bodies = st.binary(max_size=12) | st.sampled_from([255, 256, 9000]).map(lambda size: b"\x07" * size)
tails = st.lists(bodies, max_size=3) | st.integers(30, 34).map(lambda count: [b"x"] * count)
messages = st.lists(st.builds(lambda topic, tail: [topic, *tail], topics, tails), max_size=4)
pieces = st.lists(st.integers(1, 70), max_size=4).map(lambda sizes: [*sizes, 3000])


def expected(sent):
    return [frames if len(frames) <= MAX_FRAMES else None for frames in sent if frames[0][:6] == b"update"]


@settings(max_examples=100)
@given(messages, pieces, st.booleans(), st.sampled_from([(HELLO, b""), (HELLO, PING), (HELLO_2, b"")]))
def test_it_does_not_matter_where_the_stream_is_split(sent, piece_bytes, long, dialect):
    hello, between = dialect
    got, answer, end = fed(hello + b"".join(framed(each, long, between) for each in sent), piece_bytes)
    assert got == expected(sent) and isinstance(end, EOFError) and SUBSCRIPTION in answer


@pytest.mark.parametrize("hello", [HELLO, HELLO_2])
def test_a_stream_may_come_byte_by_byte(hello):
    sent = [b"update", bytes(range(20))]
    got, answer, _ = fed(hello + framed(sent, long=True) + PING + framed([b"update"]), [1])
    assert got == [sent, [b"update"]] and answer.endswith(SUBSCRIPTION + PONG)


@settings(max_examples=100)
@given(messages, st.lists(bodies, max_size=3), pieces, st.data())
def test_a_message_that_is_cut_off_is_dropped_whole(sent, tail, piece_bytes, data):
    last = framed([b"update", *tail])
    cut = last[: data.draw(st.integers(1, len(last) - 1))]
    got, _, end = fed(HELLO + b"".join(map(framed, sent)) + cut, piece_bytes)
    assert got == expected(sent) and "middle of a message" in str(end)


@contextmanager
def within_memory(limit_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit_bytes
    finally:
        tracemalloc.stop()


@given(messages, st.integers(LIMIT_BYTES + 1, 2**64 - 1), st.sampled_from([2, 3, 6]), pieces)
def test_an_oversized_frame_is_refused_before_it_takes_memory(sent, size, flags, piece_bytes):
    stream = HELLO + b"".join(map(framed, sent)) + bytes([flags]) + size.to_bytes(8)
    with within_memory(500_000):
        got, _, end = fed(stream, piece_bytes)
    assert got == expected(sent) and f"{size} bytes" in str(end)


@settings(max_examples=200)
@given(messages, st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=9)), max_size=3), pieces)
def test_a_damaged_stream_ends_in_messages_or_a_refusal(sent, damage, piece_bytes):
    stream = HELLO + PING.join(map(framed, sent))
    for at, junk in damage:
        stream = stream[:at] + junk + stream[at + 1 :]
    with within_memory(500_000):
        got, _, _ = fed(stream, piece_bytes)
    assert got == fed(stream)[0]
    assert all(frames[0][:6] == b"update" and len(frames) <= MAX_FRAMES for frames in filter(None, got))


def test_an_endless_message_takes_no_more_memory_than_the_largest_update():
    stream = HELLO + framed([b"update", *[bytes(LIMIT_BYTES)] * 300]) + framed([b"update"])
    with within_memory(20 * LIMIT_BYTES):
        assert fed(stream, [50_000])[0] == [None, [b"update"]]


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (b"GET / HTTP/1.1", "ZMTP 3"),
        (HELLO.replace(b"NULL\0", b"CURVE"), "encryption"),
        (HELLO.replace(b"PUB", b"REQ"), "neither a PUB"),
        (SIGNATURE + b"\x01\x03\0\0", "neither a PUB"),
        (HELLO + b"\x06" + (10**5).to_bytes(8), "a command of 100000 bytes"),
    ],
)
def test_a_stream_that_cannot_be_read_says_why(stream, cause):
    assert cause in str(fed(stream, limit_bytes=10**6)[2])


def test_on_tcp_a_pong_waits_until_all_is_read():
    with socket.create_server(("127.0.0.1", 0)) as server:
        theirs = socket.create_connection(server.getsockname())
        ours = server.accept()[0]
    with ours, theirs:
        connection, update, got, answer = Connection(ours, 1000), framed([b"update", bytes(200)]), [], b""
        theirs.sendall(HELLO + PING + update * 100 + update[:3])
        while len(got) < 100:
            connection.read(got)
        with suppress(BlockingIOError):
            answer = theirs.recv(999, socket.MSG_DONTWAIT)
        assert PONG not in answer
        theirs.sendall(update[3:])
        while len(got) < 101:
            connection.read(got)
        theirs.settimeout(30)
        while not answer.endswith(PONG):
            answer += theirs.recv(999)
