"""A client for the daemon's three sockets."""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import msgpack
import zmq
from numpy.typing import ArrayLike

from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import ARRAYS
from fdxd.model.errors import InputError
from fdxd.model.tables import Tables
from fdxd.wire.codec import MAX_HEADER_BYTES, Arrays, Header, decode
from fdxd.wire.endpoints import Endpoints, is_absent, reachable, tcp_address
from fdxd.wire.keys import KeyPair
from fdxd.wire.mirror import Mirror
from fdxd.wire.update import TOPIC, Update

_QUEUED_MESSAGES = 16  # ZeroMQ's default of 1000 would be gigabytes
_CATCH_UP_MS = 1000
_MAX_REPLY_HEADER_BYTES = 2**24  # the history's holds all its events

Curve = tuple[KeyPair, bytes]  # a client's keys, and the daemon's public key


def _packable(value: Any) -> Any:
    """NumPy values as lists and numbers. Anything else goes as text, for the daemon to refuse by its key."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


class DaemonError(ConnectionError):
    """No daemon is there, or it does not answer."""


class _Absent(DaemonError):
    """Nothing listens at an endpoint."""


class Client:
    """Made by `fdxd.connect`. Sockets open on first use. Use it from one thread, in a `with` block."""

    def __init__(
        self,
        endpoints: Endpoints,
        source: str = "",
        timeout_s: float = 10.0,
        curve: Curve | Callable[[], Curve] | None = None,
        *,
        _service: Endpoints | None = None,
    ) -> None:
        """If `curve` is a function, only a tcp endpoint calls it.

        The client moves to `_service`, the system service's endpoints, if the daemon turns up there instead.
        """
        self._curve, self._service = curve, _service or endpoints
        self.seq = 0  # of the last update sent
        self._endpoints, self._source, self._timeout_s = endpoints, source, timeout_s
        self._context = zmq.Context()
        self._publisher: zmq.Socket[bytes] | None = None
        self._unconfirmed = 0
        self._baseline: Header = {}  # the status before the first unconfirmed update
        # Source and seq cannot confirm an update: a replayed one has those of a publisher that may be live.
        self._receipt = secrets.token_hex(8)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                self.flush()
        finally:
            self._context.destroy(linger=0)

    def close(self) -> None:
        """`flush`, then close the sockets."""
        self.__exit__(None)

    def _find(self, name: str) -> str:
        """The service's folder exists only while it runs, so the defaults may have named the wrong one."""
        endpoint, service = (reachable(getattr(each, name)) for each in (self._endpoints, self._service))
        if not is_absent(endpoint):
            return endpoint
        if service == endpoint or is_absent(service):
            places = " or ".join(dict.fromkeys((endpoint, service)))
            hint = "start the service with `systemctl start fdxd`, or one of your own with `fdxd run`"
            raise _Absent(f"no daemon is running at {places}; {hint}")
        self._endpoints = self._service
        return service

    def _open(self, kind: int, name: str) -> zmq.Socket[bytes]:
        endpoint, curve = self._find(name), None
        if tcp_address(endpoint):
            curve = self._curve() if callable(self._curve) else self._curve
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        socket.linger, socket.hwm, socket.ipv6 = 0, _QUEUED_MESSAGES, "[" in endpoint
        socket.sndtimeo = int(self._timeout_s * 1000)
        if curve:
            (socket.curve_publickey, socket.curve_secretkey), socket.curve_serverkey = curve
        socket.connect(endpoint)
        return socket

    def _silent(self, endpoint: str) -> DaemonError:
        hint = "; if it uses CURVE, check [client] and its allowed_clients" if tcp_address(endpoint) else ""
        return DaemonError(f"no answer from {endpoint} in {self._timeout_s:g} s{hint}")

    def _ask(self, cmd: str, **fields: Any) -> tuple[Header, Arrays]:
        with self._open(zmq.REQ, "control") as socket:
            with suppress(zmq.Again):
                socket.send(msgpack.packb({"cmd": cmd, **fields}, default=_packable))
                if socket.poll(int(self._timeout_s * 1000)):
                    return decode(socket.recv_multipart(copy=False), True, _MAX_REPLY_HEADER_BYTES)
            raise self._silent(self._endpoints.control)

    def _command(self, cmd: str, **fields: Any) -> Header:
        reply = self._ask(cmd, **fields)[0]
        if not reply["ok"]:
            raise InputError(reply["error"])
        return reply

    def status(self) -> Header:
        try:
            return self._command("status", receipt=self._receipt)
        except _Absent, InputError:  # control may be on tcp, or behind a key that this user cannot read
            if (status := self._published_status()) is None:
                raise
            return status

    def _published_status(self) -> Header | None:
        """The next one on a local `allocations` socket, which has one each second."""
        if tcp_address(self._endpoints.allocations):
            return None
        with suppress(_Absent), self._open(zmq.SUB, "allocations") as socket:
            socket.subscribe(b"status")
            if socket.poll(int(self._timeout_s * 1000)):
                return decode(socket.recv_multipart()[1:])[0]
        return None

    def set(self, **solver: Any) -> Header:
        """Change `[solver]` keys, all or none. None takes a key back to the file's value."""
        return self._command("set", solver=solver)

    def set_line(self, line: int, /, **solver: Any) -> Header:
        """As `set`, for one line's weights and rates. They hold whatever the number of lines becomes."""
        return self._command("set", solver=solver, line=line)

    def reload(self) -> Header:
        return self._command("reload")

    def keep(self) -> str:
        """Have the daemon save its recording as an incident. Returns the folder, on the daemon's machine."""
        return str(self._command("keep")["folder"])

    def allocation(self) -> tuple[Header, Allocation] | None:
        """The latest allocation, or None before the first."""
        header, arrays = self._ask("allocation")
        return (header, Allocation.from_arrays(arrays)) if header["ok"] else None

    def latest_tables(self) -> tuple[Header, Tables] | None:
        """The latest allocation with its gains and feedback, or None before the first."""
        header, arrays = self._ask("tables")
        return (header, Tables.from_arrays(arrays)) if header["ok"] else None

    def channel(self) -> tuple[Header, Channel] | None:
        """What the solver works on, averaged and with the error variances that it counts; or None."""
        header, arrays = self._ask("channel")
        if not header["ok"]:
            return None
        return header, Channel.from_arrays(
            arrays, header["active"], header["smoothed"], header.get("training")
        )

    def export(self) -> tuple[Header, Channel, Allocation]:
        """The allocation in force with its header, and the channel that it is feasible for.

        The header's `config` holds the `profile`, `solver` and `modes` tables in force, `set` included.
        Raises `DaemonError` if the daemon has no such pair.
        """
        header, channel, arrays = self._export()
        return header, channel, Allocation.from_arrays(arrays)

    def export_tables(self) -> tuple[Header, Channel, Tables]:
        """As `export`, with the gains and the feedback as they were written."""
        header, channel, arrays = self._export(tables=True)
        return header, channel, Tables.from_arrays(arrays)

    def _export(self, **fields: Any) -> tuple[Header, Channel, Arrays]:
        deadline = time.monotonic() + self._timeout_s
        while not (reply := self._ask("export", **fields))[0]["ok"]:
            if not reply[0].get("busy") or time.monotonic() > deadline:
                raise DaemonError(reply[0]["error"])
        header, arrays = reply
        channel = {name: array for name, array in arrays.items() if name in ARRAYS}
        known = Channel.from_arrays(channel, header["active"], header["smoothed"], header.get("training"))
        return header, known, arrays

    def noise(self) -> Arrays | None:
        """Give the parts of the noise that is counted: `tone`, and `reported_up`, `lacking_up` and so on.

        It is None before the first snapshot. docs/noise.md says what the parts are.
        """
        header, arrays = self._ask("noise")
        return arrays if header["ok"] else None

    def history(self) -> tuple[list[Header], Arrays]:
        """The events, oldest first, and the arrays `time` (T), `rate_up_bps` and `rate_down_bps` (T, N).

        `least_up_bps` and `least_down_bps` have the lowest second that each row stands for.
        A rate is NaN for a line that the channel did not have at the time.
        """
        header, arrays = self._ask("history")
        if not header["ok"]:
            raise DaemonError(header["error"])
        return header["events"], arrays

    def snapshot(self, channel: Channel, tone_step: int = 1, resume: bool = False) -> None:
        """Replace the daemon's channel. With a `tone_step`, this one holds only every so many tones of it.

        With `resume`, the daemon keeps what it has learnt, as far as this channel agrees with it.
        """
        self.send(replace(Update.of(channel, self.seq + 1, self._source, tone_step), resume=resume))

    def update(
        self,
        arrays: Mapping[str, ArrayLike] | None = None,
        active: ArrayLike | None = None,
        tone_step: int = 1,
        tables_seq: int | None = None,
        run_id: str = "",
        training: ArrayLike | None = None,
    ) -> None:
        """Change `arrays` on the tones in `arrays["tone"]`, or which lines are active or `training`.

        `snr_up_db` and `snr_down_db` need `tables_seq`: the `seq` of the allocation that they were measured
        under. Give its `run_id` too, in case the daemon has restarted since.
        """
        update = Update(self.seq + 1, False, arrays or {}, active, self._source, tone_step=tone_step)
        self.send(replace(update, tables_seq=tables_seq, run_id=run_id, training=training))

    def send(self, update: Update) -> None:
        """Waits when the daemon is behind, rather than drop. The arrays are copied."""
        frames = replace(update, receipt=self._receipt).frames()
        if len(frames[0]) > MAX_HEADER_BYTES:  # the daemon would not read far enough to tell whose it is
            raise InputError(f"the header is {len(frames[0])} bytes, above the limit of {MAX_HEADER_BYTES}")
        if not self._unconfirmed:
            before, self._baseline = self._baseline, self.status()
            if self._publisher is not None and before["run_id"] != self._baseline["run_id"]:
                self._publisher.close()  # it may not have the new daemon's subscription yet
                self._publisher = None
        if self._publisher is None:
            self._publisher = self._subscribed_publisher()
        try:
            self._publisher.send_multipart([TOPIC, *frames])
        except zmq.Again:
            raise self._silent(self._endpoints.updates) from None
        self.seq = update.seq
        self._unconfirmed += 1

    def _subscribed_publisher(self) -> zmq.Socket[bytes]:
        """What is sent before the daemon's subscription arrives would be lost."""
        publisher = self._open(zmq.XPUB, "updates")
        publisher.setsockopt(zmq.XPUB_NODROP, 1)
        if not publisher.poll(int(self._timeout_s * 1000)):
            publisher.close()
            raise self._silent(self._endpoints.updates)
        return publisher

    def _counts(self, status: Header) -> Header:
        return status["receipts"].get(self._receipt, {"taken": 0, "rejected": 0})

    def flush(self) -> None:
        """Wait until the daemon has taken every update that this client sent.

        Raises `InputError` if it rejected any of them. Other publishers' updates do not count.
        """
        sent, self._unconfirmed = self._unconfirmed, 0
        taken, deadline = 0, time.monotonic() + self._timeout_s
        while taken < sent:
            status = self.status()
            if status["run_id"] != self._baseline["run_id"]:
                raise DaemonError("the daemon restarted, so updates may be lost; send a snapshot")
            now, before = self._counts(status), self._counts(self._baseline)
            if now["taken"] - before["taken"] > taken:
                taken, deadline = now["taken"] - before["taken"], time.monotonic() + self._timeout_s
            if taken >= sent and (rejected := now["rejected"] - before["rejected"]):
                raise InputError(f"the daemon rejected {rejected} of {sent} updates: {now['last_rejection']}")
            if time.monotonic() > deadline:
                self._receipt = secrets.token_hex(8)  # or a latecomer would confirm a later update
                limits = "a message past max_lines or max_tones is dropped unread"
                raise DaemonError(f"the daemon took only {taken} of {sent} updates; {limits}")
            if taken < sent:
                time.sleep(0.002)

    def allocations(self, until_rest: bool = False) -> Iterator[tuple[Header, Allocation]]:
        """The latest allocation and each one after it. A slow reader skips some, but never the last.

        With `until_rest`, it begins once the updates sent so far are applied, and ends when the daemon rests.
        """
        for header, arrays in self._follow(b"allocation", until_rest):
            yield header, Allocation.from_arrays(arrays)

    def changes(self, until_rest: bool = False) -> Iterator[tuple[Header, Allocation, Allocation]]:
        """As `allocations`, at a cost that follows the change. It outlasts missed messages and restarts.

        Yields the header, the tones that differ from the last yield, and the whole allocation. That one is
        brought up to date in place, so copy what you keep of it. `base_seq` is None if the tones are all new.
        """
        return self._mirror(b"changes", Allocation, until_rest)

    def tables(self, until_rest: bool = False) -> Iterator[tuple[Header, Tables, Tables]]:
        """As `changes`, with the gains and the feedback: all that a data path needs.

        After missed messages it fetches only the tones that it lacks.
        """
        return self._mirror(b"tables", Tables, until_rest)

    def _mirror[Kind: Allocation](
        self, topic: bytes, kind: type[Kind], until_rest: bool
    ) -> Iterator[tuple[Header, Kind, Kind]]:
        mirror = Mirror(kind)
        for header, arrays in self._follow(topic, until_rest):
            yield mirror.take(header, arrays)

    def _catch_up(self, topic: bytes, last: tuple[str, int] | None) -> tuple[Header, Arrays]:
        """Fetch what a subscriber lacks whose last message had this run and `seq`."""
        if topic != b"tables":
            return self._ask("allocation")
        return self._ask("tables", run_id=last[0], since=last[1]) if last else self._ask("tables")

    def _follow(self, topic: bytes, until_rest: bool) -> Iterator[tuple[Header, Arrays]]:
        """A message with a `base_seq` always follows that one."""
        floor: tuple[str | None, int] = (None, 0)  # a run, and the highest seq of it that is of no use
        last = None
        if until_rest:
            self.flush()
            status = self.status()
            floor = (status["run_id"], (status["seq"] or 0) - (not status["pending"]))
        with self._open(zmq.SUB, "allocations") as socket:
            socket.subscribe(topic)
            while True:
                catch_up = partial(self._catch_up, topic, last)
                try:
                    header, arrays = self._next(socket, floor, until_rest, catch_up)
                    if header and header.get("base_seq") and (header["run_id"], header["base_seq"]) != last:
                        header, arrays = catch_up()
                except DaemonError:
                    if until_rest or topic == b"allocation":
                        raise
                    continue  # ZeroMQ subscribes again by itself once the daemon is back
                if "seq" in header:
                    floor = last = (header["run_id"], header["seq"])
                    yield header, arrays
                    if until_rest and header["status"] != "running" and self._rests_on(header):
                        return

    def _next(
        self,
        socket: zmq.Socket[bytes],
        floor: tuple[str | None, int],
        until_rest: bool,
        catch_up: Callable[[], tuple[Header, Arrays]],
    ) -> tuple[Header, Arrays]:
        """An allocation above `floor`, or nothing."""
        if socket.poll(_CATCH_UP_MS):
            header, arrays = decode(socket.recv_multipart(copy=False)[1:], allow_empty=True)
        else:
            status = self.status()
            if until_rest and status["out_of_memory"]:
                raise DaemonError(status["fault"])
            if not status["seq"] or (status["run_id"], status["seq"]) == floor:
                return {}, {}
            header, arrays = catch_up()  # a full queue drops the newest
        is_new = "seq" in header and (header["run_id"] != floor[0] or header["seq"] > floor[1])
        return (header, arrays) if is_new else ({}, {})

    def _rests_on(self, header: Header) -> bool:
        status = self.status()
        return not status["pending"] and status["seq"] == header["seq"]
