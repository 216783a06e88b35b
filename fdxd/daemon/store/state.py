"""The state, and a recording's checkpoint: an .npz of the channel, the allocation, and one JSON record."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from fdxd.estimator.learnt import Kept, Learnt, learnt_of_a_comb
from fdxd.estimator.noise.books import NoiseBooks
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel
from fdxd.model.checks import MAX_TONE_STEP, WAYS, check_arrays, check_tone_step
from fdxd.model.errors import InputError
from fdxd.model.tables import tables_or_allocation
from fdxd.problem.frozen_tables import FrozenTables

FORMAT_VERSION = 1
# The arrays whose ages are kept. NEXT and echo are left out, since a DPU may measure them only once.
REPORTED = ("h_up", "h_down", "noise_up", "noise_down")


class Override(msgspec.Struct, frozen=True, omit_defaults=True):
    """A key changed by `set`. It stands until the configuration file's own value changes."""

    value: Any  # that `set` gave for all lines, or else the file's
    in_file: Any  # the file's value at that time
    by_line: tuple[tuple[int, float], ...] = ()  # lines with a value of their own, and those values


class Progress(msgspec.Struct, frozen=True):
    """How far the updates had come."""

    update_seq: int  # of the last update
    updated_at: float  # when it arrived, in Unix seconds
    counters: dict[str, int]  # the last seq of each source
    update_source: str = ""  # of the last update
    boot_id: str = ""  # of the machine when it was saved; earlier releases saved none
    is_replayed: bool = False  # the last snapshot came from `fdxd replay`


class _Record(msgspec.Struct):
    version: int  # of the format
    overrides: dict[str, Override]  # by [solver] key
    progress: Progress | None  # None without a channel


class Checkpoint(NamedTuple):
    """All that it takes to go on with a channel."""

    progress: Progress
    channel: Channel  # the mean, with the error variances that were reported
    learnt: Mapping[str, Learnt]  # by the estimators, by direction
    reported_at: Any  # Unix times, [array, tone]; None in the state of early releases
    noise: Mapping[str, NoiseBooks] = {}  # by direction, on a clock that was 0 when it was saved


class State(NamedTuple):
    overrides: dict[str, Override]  # by [solver] key
    checkpoint: Checkpoint | None = None  # None without a channel
    allocation: Allocation | FrozenTables | None = None  # to start from: it may be for an earlier channel


def packed(state: State) -> dict[str, Any]:
    """The arrays of its file."""
    checkpoint = state.checkpoint
    # Python's own JSON, since msgspec would write an infinite maximum rate as null.
    record = _Record(FORMAT_VERSION, state.overrides, checkpoint.progress if checkpoint else None)
    text = json.dumps(msgspec.to_builtins(record))
    arrays: dict[str, Any] = {"record": np.frombuffer(text.encode(), np.uint8)}
    if checkpoint is not None:
        arrays |= _packed_checkpoint(checkpoint)
    if state.allocation is not None:
        arrays |= {f"allocation.{name}": array for name, array in state.allocation.arrays().items()}
    return arrays


def _packed_checkpoint(checkpoint: Checkpoint) -> dict[str, Any]:
    arrays = {f"channel.{name}": array for name, array in checkpoint.channel.arrays().items()}
    arrays["active"] = checkpoint.channel.line_is_active
    if checkpoint.channel.training is not None:
        arrays["training"] = checkpoint.channel.training
    if checkpoint.reported_at is not None:
        arrays["reported_at"] = checkpoint.reported_at
    for way, learnt in checkpoint.learnt.items():
        if learnt.kept:
            kept = learnt.kept._asdict()
            arrays |= {f"kept.{way}.{name}": array for name, array in kept.items() if array is not None}
        arrays[f"is_known.{way}"] = learnt.is_known
        arrays[f"tone_step.{way}"] = learnt.tone_step
    for way, books in checkpoint.noise.items():
        arrays |= {f"noise.{way}.{name}": array for name, array in books._asdict().items()}
    return arrays


def load_state(path: Path) -> State:
    """Raises `InputError` for anything but a whole state of a known version. Zip's CRCs cover each array."""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as saved:
                return parse_state(dict(saved))
        except Exception as error:  # damaged bytes raise all sorts of things in zipfile and NumPy
            raise InputError(str(error) or type(error).__name__) from None


def parse_state(arrays: dict[str, Any]) -> State:
    """The converse of `packed`."""
    fields = json.loads(arrays["record"].tobytes())
    if fields["version"] != FORMAT_VERSION:
        raise InputError(f"state format {fields['version']} needs a newer fdxd")
    record = msgspec.convert(fields, _Record)
    if record.progress is None:
        return State(record.overrides)

    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    channel = Channel.from_arrays(group("channel."), arrays["active"], training=arrays.get("training"))
    allocation = tables_or_allocation(group("allocation.")) if group("allocation.") else None
    reported_at = arrays.get("reported_at")
    if reported_at is not None:
        has_shape = reported_at.shape == (len(REPORTED), channel.tones)
        if not has_shape or not np.isfinite(reported_at).all():
            raise InputError("reported_at does not fit the channel")
    has_learnt = group("kept.") or group("doubt.") or group("comb.")
    learnt = {way: _learnt(arrays, way, channel) for way in WAYS} if has_learnt else {}
    noise = {way: _noise(group(f"noise.{way}."), channel) for way in WAYS if group(f"noise.{way}.")}
    checkpoint = Checkpoint(record.progress, channel, learnt, reported_at, noise)
    return State(record.overrides, checkpoint, allocation)


def _noise(arrays: dict[str, Any], channel: Channel) -> NoiseBooks:
    books = NoiseBooks(**arrays)
    shapes = {array.shape for name, array in arrays.items() if name != "scatter_db"}
    if shapes != {(channel.tones, channel.lines)} or books.scatter_db.shape != (channel.lines,):
        raise InputError("what was learnt of the noise does not fit the channel")
    for psd in (books.mean, books.reported, books.counted()):
        check_arrays({"noise_down": psd}, channel.tone, channel.lines)
    return books


def _learnt(arrays: dict[str, Any], way: str, channel: Channel) -> Learnt:
    variance = arrays.get(f"doubt.{way}")
    if variance is not None:
        variance = check_arrays({f"error_{way}": variance}, channel.tone, channel.lines)[f"error_{way}"]
    if f"is_known.{way}" not in arrays:
        return _learnt_by_0_4(arrays, channel)._replace(variance=variance)
    is_known, tone_step = arrays[f"is_known.{way}"], arrays[f"tone_step.{way}"]
    has_shapes = (is_known.shape, tone_step.shape) == ((channel.tones, channel.lines), (channel.tones,))
    if not (has_shapes and is_known.dtype == bool and np.isin(tone_step, range(MAX_TONE_STEP + 1)).all()):
        raise InputError("what was learnt does not fit the channel")
    return Learnt(variance, is_known, tone_step, _kept(arrays, way, channel))


def _kept(arrays: dict[str, Any], way: str, channel: Channel) -> Kept | None:
    if f"kept.{way}.counted" not in arrays:
        return None
    books = [arrays[f"kept.{way}.{name}"] for name in Kept._fields[1:]]
    kept = Kept(arrays.get(f"kept.{way}.solved"), *books)
    solved = {} if kept.solved is None else {f"h_{way}": kept.solved}
    check_arrays(solved | {f"error_{way}": kept.counted}, channel.tone, channel.lines)
    by_row = kept.made_from, kept.scattered, kept.variance, kept.blame, kept.is_raw
    is_single = all(each.dtype == np.complex64 for each in solved.values())
    if not is_single or not all(each.shape == kept.counted.shape and (each >= 0).all() for each in by_row):
        raise InputError("what was learnt does not fit the channel")
    return kept


def _learnt_by_0_4(arrays: dict[str, Any], channel: Channel) -> Learnt:
    """Versions up to 0.4 knew all tones, or one comb for both directions."""
    positions = arrays.get("comb.positions", np.arange(channel.tones))
    is_increasing = (
        positions.dtype.kind == "i" and (np.diff(positions, prepend=-1, append=channel.tones) > 0).all()
    )
    if positions.ndim != 1 or not len(positions) or not is_increasing:
        raise InputError("the comb does not fit the channel")
    return learnt_of_a_comb(channel, positions, check_tone_step(arrays.get("comb.step", np.array(1)).item()))
