"""The client in C, against a real daemon. Only `make test-c` runs this.

It is built plain, with signals that interrupt it, and with sanitizers.
"""

import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
import pytest
import zmq

from fdxd.wire.codec import decode, encode
from support import ROOT, binder, eventually, raw_socket, running

TONES = 64  # of the client's own binder
FIRST_TONE = 100
SOURCE = "c-client"


class Load(NamedTuple):
    """One line of the client's output."""

    run_id: str
    seq: int
    how: str
    tones: int


class CClient:
    def __init__(self, process, folder):
        self.process = process
        self.folder = folder

    def send_noise(self, tone, dbm_hz):
        self.process.stdin.write(f"{tone} {dbm_hz}\n")
        self.process.stdin.flush()

    def errors(self):
        return (self.folder / "errors").read_text()

    def loads(self):
        assert self.process.poll() is None, self.errors()
        *lines, _unfinished = (self.folder / "output").read_text().split("\n")
        return [Load(run, int(seq), how, int(tones)) for run, seq, how, tones, _ in map(str.split, lines)]

    def holds(self, header):
        return (header["run_id"], header["seq"]) in [load[:2] for load in self.loads()[-1:]]

    def copy(self):
        arrays = {}
        with (self.folder / "copy").open("rb") as file:
            while line := file.readline():
                name, dtype, rows, row_bytes = line.decode().split()
                arrays[name] = (dtype, int(rows), file.read(int(rows) * int(row_bytes)))
        return arrays


def as_bytes(arrays):
    return {name: (array.dtype.str, len(array), array.tobytes()) for name, array in arrays.items()}


@pytest.fixture(params=["client", "client-interrupted", "client-sanitized"])
def start(request, tmp_path):
    """Runs the client on a folder of sockets. It must end well, which with sanitizers includes no leak."""
    program = ROOT / "build/c" / request.param
    if request.param == "client-sanitized" and not program.exists():
        pytest.skip("the compiler has no sanitizers")

    @contextmanager
    def started(sockets, load_ms=0):
        with (tmp_path / "output").open("w") as output, (tmp_path / "errors").open("w") as errors:
            command = [program, sockets, tmp_path / "copy", str(load_ms)]
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=errors, text=True
            )
        c_client = CClient(process, tmp_path)
        try:
            yield c_client
            process.stdin.close()
            assert process.wait(30) == 0, c_client.errors()
        finally:
            process.kill()
            process.wait()

    return started


@pytest.fixture
def rig(start):
    """A daemon that holds tones, Python's client, and the C client once it has the first tables."""
    settings = {"profile": {"margin_db": 6, "min_margin_db": 4}, "solver": {"whole_bits": True}}
    with running(**settings) as (daemon, client), start(daemon.folder) as c_client:
        assert_same_tables(daemon, c_client, updates=1)
        yield daemon, client, c_client


def ask(daemon, command):
    with raw_socket(zmq.REQ, daemon.config.daemon.control) as control:
        control.send(msgpack.packb({"cmd": command}))
        return decode(control.recv_multipart(), allow_empty=True)


def have_all_tones_sent_again(daemon):
    """A new subscription repeats the latest seq, to everybody."""
    with raw_socket(zmq.SUB, daemon.config.daemon.allocations, b"tables") as newcomer:
        newcomer.recv_multipart()


def wait_for_rest(daemon, updates):
    def is_at_rest():
        status, _ = ask(daemon, "status")
        assert status["updates_rejected"] == 0, status["last_rejection"]
        is_solved = not status["pending"] and status["state"] in ("converged", "iteration_limit")
        return is_solved and status["updates_applied"] >= updates

    eventually(is_at_rest)


def assert_same_tables(daemon, c_client, updates=0):
    """Compares bit for bit, once the daemon has applied so many updates and rests. Returns the tables."""
    wait_for_rest(daemon, updates)
    header, tables = ask(daemon, "tables")
    eventually(lambda: c_client.holds(header))
    assert c_client.copy() == as_bytes(tables)
    assert not header["fault"] and tables["bits_up"].any() and tables["bits_down"].any()
    return tables


def test_the_copy_follows_the_clients_own_updates(rig):
    daemon, client, c_client = rig
    before = assert_same_tables(daemon, c_client)
    known = len(c_client.loads())
    have_all_tones_sent_again(daemon)
    for tone in (FIRST_TONE, FIRST_TONE + 7, FIRST_TONE + TONES - 1):
        c_client.send_noise(tone, -115)
    after = assert_same_tables(daemon, c_client, updates=4)
    assert after["bits_down"][7].sum() < before["bits_down"][7].sum()
    c_client.send_noise(FIRST_TONE + 7, -115)  # no news, so no tone differs
    assert_same_tables(daemon, c_client, updates=5)

    loads = c_client.loads()[known - 1 :]
    assert np.all(np.diff([load.seq for load in loads]) == 1)
    assert {load.how for load in loads[1:]} == {"received"}
    assert any(0 < load.tones < TONES for load in loads[1:]) and any(load.tones == 0 for load in loads[1:])
    status = client.status()
    assert (status["sources"][SOURCE], status["gaps"], c_client.errors()) == (5, 0, "")


def test_a_stopped_client_fetches_only_what_its_full_queue_dropped(rig):
    daemon, client, c_client = rig
    known = len(c_client.loads())
    c_client.process.send_signal(signal.SIGSTOP)
    # The daemon queues 64 messages, and its socket holds at most 4 MiB. All tones take 18 kB.
    for _ in range(400):
        have_all_tones_sent_again(daemon)
    # 4 dB is more than the band of margin, and too little to make a new plan worth rewriting every tone.
    client.update({"tone": [FIRST_TONE + 9], "noise_down": np.full((1, 3), 2.5e-17)})
    client.flush()
    wait_for_rest(daemon, updates=0)
    c_client.process.send_signal(signal.SIGCONT)
    assert_same_tables(daemon, c_client)

    (fetched,) = c_client.loads()[known:]
    assert fetched.how == "fetched"
    assert 0 < fetched.tones < TONES


@pytest.mark.parametrize("keeps_state", [True, False])
def test_a_restarted_daemon_gets_the_channel_as_it_is_now(rig, keeps_state):
    daemon, _, c_client = rig
    c_client.send_noise(FIRST_TONE + 3, -120)
    assert_same_tables(daemon, c_client, updates=2)
    _, channel = ask(daemon, "channel")
    daemon.kill()
    if not keeps_state:
        shutil.rmtree(daemon.folder / "state")
    daemon.start()
    assert_same_tables(daemon, c_client, updates=1)
    assert as_bytes(ask(daemon, "channel")[1]) == as_bytes(channel)
    c_client.send_noise(FIRST_TONE + 4, -120)
    assert_same_tables(daemon, c_client, updates=2)
    assert len({load.run_id for load in c_client.loads()}) == 2


def test_the_copy_follows_the_transceiver(rig):
    daemon, client, c_client = rig
    for updates, transceiver in enumerate(["linear", "nonlinear"], start=2):
        client.set(transceiver=transceiver)
        assert_same_tables(daemon, c_client)
        c_client.send_noise(FIRST_TONE + updates, -115)
        tables = assert_same_tables(daemon, c_client, updates)
        assert ("feedback_down" in tables) == (transceiver == "nonlinear")


def test_the_copy_follows_binders_of_other_sizes(rig):
    """One line has feedback of no bytes. With as many tones as lines, an order looks like any other array."""
    daemon, client, c_client = rig
    for channel in (binder((30,)), binder(every=1024), binder()):
        client.snapshot(channel)
        client.flush()
        assert_same_tables(daemon, c_client)
        client.update({"tone": channel.tone[1:2], "noise_down": 1000 * channel.noise_down[1:2]})
        client.flush()
        assert len(assert_same_tables(daemon, c_client)["tone"]) == channel.tones


def made_up(seq, base_seq, tones=(5, 6, 9), **others):
    """The frames of small tables whose bits are their seq."""
    arrays = {
        "tone": np.array(tones, "<i4"),
        "bits_up": np.full((len(tones), 2), seq, "<f4"),
        "order_up": np.array([1, 0], "<i4"),
    }
    return encode({"run_id": "run", "seq": seq, "base_seq": base_seq}, arrays | others)


def with_shape(frames, shape):
    header = msgpack.unpackb(frames[0])
    header["arrays"][1]["shape"] = shape
    return [msgpack.packb(header), *frames[1:]]


def test_a_gap_or_a_message_that_does_not_fit_writes_nothing(start):
    """The test stands in for the daemon, which sends no such messages."""
    good = made_up(2, 1, [6])
    malformed = [
        [b"\xc1"],
        good[:-1],
        [*good, b"more"],
        [*good[:2], b"short", good[3]],
        [*good[:2], bytes(4096), good[3]],
        with_shape(good, [2**63 + 1, 2]),
        with_shape(good, [-1, 2]),
        with_shape(good, []),
        made_up(2, None, **{f"extra_{n}": np.zeros(3) for n in range(40)}),
        made_up(2, None, **{"long" * 40: np.zeros(3)}),
    ]
    unfitting = [
        made_up(3, 2, [6]),
        made_up(2, 1, [6, 7]),
        made_up(2, 1, [6], bits_up=np.zeros((1, 3), "<f4")),
        made_up(2, 1, [6], bits_up=np.zeros((2, 2), "<f4")),
        made_up(2, 1, [6], bits_up=np.zeros((1, 2), "<i4")),
        made_up(2, 1, [6], order_up=np.arange(3, dtype="<i4")),
        made_up(2, 1, [6], gain_up=np.zeros((1, 2), "<c8")),
        made_up(2, None, tone=np.array([5, 6, 9], "<i8")),
    ]
    with (
        tempfile.TemporaryDirectory() as folder,  # pytest's is too long for a socket
        zmq.Context() as context,
        context.socket(zmq.XPUB) as allocations,
        context.socket(zmq.REP) as control,
        start(folder) as c_client,
    ):
        for socket, name in [(allocations, "allocations"), (control, "control")]:
            socket.linger = 0
            socket.rcvtimeo = 30_000
            socket.bind(f"ipc://{Path(folder) / name}")
        assert {allocations.recv(), allocations.recv()} == {b"\1tables", b"\1status"}
        allocations.send_multipart([b"tables", *made_up(1, None)])
        control.recv()
        control.send_multipart(made_up(1, None))
        for frames in malformed:
            allocations.send_multipart([b"tables", *frames])
        for frames in unfitting:
            allocations.send_multipart([b"tables", *frames])
            assert msgpack.unpackb(control.recv()) == {"cmd": "tables", "since": 1, "run_id": "run"}
            control.send_multipart(encode({"ok": False, "error": "not now"}))

        allocations.send_multipart([b"tables", *made_up(3, 2, [6])])
        control.recv()
        eventually(lambda: c_client.errors().count("could not fetch") > len(unfitting))  # by its timeout
        control.send_multipart(made_up(3, 1, [5]))  # too late to count
        allocations.send_multipart([b"status", *encode({"run_id": "run", "seq": 4})])
        control.recv()
        control.send_multipart(made_up(4, 1, [9]))
        eventually(lambda: c_client.holds({"run_id": "run", "seq": 4}))

        assert c_client.errors().count("malformed") == len(malformed)
        assert [load.seq for load in c_client.loads()] == [1, 4]
        _, expected = decode(made_up(4, None, bits_up=np.array([[1, 1], [1, 1], [4, 4]], "<f4")))
        assert c_client.copy() == as_bytes(expected)


def test_a_measured_snr_lowers_the_bits_of_its_tone(rig):
    daemon, client, c_client = rig
    before = assert_same_tables(daemon, c_client)
    c_client.process.stdin.write(f"snr {FIRST_TONE + 5} 10\n")
    c_client.process.stdin.flush()
    after = assert_same_tables(daemon, c_client, updates=2)
    assert after["bits_down"][5].sum() < before["bits_down"][5].sum()
    assert max(client.status()["shortfall_down_db"]) > 0


def test_slow_hardware_gets_merged_tables_with_the_ratios_of_levels(start):
    def levels():
        copy = c_client.copy()
        return np.frombuffer(copy["gain_down"][2], "<c8") * np.sqrt(np.frombuffer(copy["psd_down"][2], "<f4"))

    with running() as (daemon, client), start(daemon.folder, load_ms=240) as c_client:
        assert_same_tables(daemon, c_client, updates=1)
        assert len(c_client.loads()) < client.status()["seq"]
        client.set(max_iterations=1)
        assert_same_tables(daemon, c_client)
        before, known = levels(), len(c_client.loads())
        c_client.send_noise(FIRST_TONE + 2, -100)
        assert_same_tables(daemon, c_client, updates=2)
        assert len(c_client.loads()) == known + 1
        ratios = np.fromfile(c_client.folder / "copy.ratios", "<c8")
        assert np.allclose(ratios * before, levels() * (before != 0), rtol=1e-5, atol=0)
        assert abs(ratios[before != 0] - 1).max() > 0.01


def test_a_dead_daemon_blocks_nothing_and_then_gets_one_snapshot(rig):
    daemon, client, c_client = rig
    daemon.kill()
    for count in range(3000):
        c_client.send_noise(FIRST_TONE + count % TONES, -130)
    c_client.process.stdin.write("the last\n")
    c_client.process.stdin.flush()
    eventually(lambda: "give a tone" in c_client.errors())
    daemon.start()
    assert_same_tables(daemon, c_client, updates=1)
    assert client.status()["updates_applied"] == 1
    assert np.allclose(client.channel()[1].noise_down, 1e-16, rtol=1e-4, atol=0)
