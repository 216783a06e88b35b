"""A network analyser's sweep of a binder: Touchstone 1 and 2."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skrf import Network

from fdxd.model.errors import InputError
from fdxd.wire.files import read_text
from fdxd_tools.readers.npz import damage_reported
from fdxd_tools.readers.reading import HZ_PER_UNIT, Port, Reading
from fdxd_tools.synthetic.binder import tones_of

Array = NDArray[Any]

_MAX_BYTES = 2**28
_OPTIONS = (tuple(reversed(HZ_PER_UNIT)), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))  # defaults first


def _option_line(words: list[str]) -> str:
    """In the order that scikit-rf expects. The standard allows any."""
    known = [word for word in words if word == "r" or any(word in choices for choices in _OPTIONS)]
    others = [word for word in words if word not in known]
    if len(others) > ("r" in known) or not all(re.fullmatch(r"[\d.]+(e[+-]?\d+)?", word) for word in others):
        raise ValueError(f"cannot read the options {' '.join(words)[:60]!r}")
    unit, parameter, form = (
        next((word for word in words if word in choices), choices[0]) for choices in _OPTIONS
    )
    if parameter != "s":
        raise ValueError(f"these are {parameter.upper()}-parameters; export S-parameters")
    return f"# {unit} s {form} r {others[0] if others else 50}"


def _count_numbers(line: str) -> int:
    try:
        return len(np.array(line.split(), float))
    except ValueError as error:
        hint = "; Touchstone takes decimal points, and spaces between numbers" * bool(re.search("[,;]", line))
        raise ValueError(f"{str(error)[:80]}{hint}") from None


def _cleaned(path: Path) -> tuple[str, int]:
    """The text without comments, and the ports. Faults are found here, because scikit-rf names no line."""
    named = re.fullmatch(r"\.s(\d+)p", path.suffix.lower())
    ports, kept, options = int(named[1]) if named else 0, [], ""
    numbers, full, in_data, informing = 0, True, True, False
    for number, line in enumerate(read_text(path, _MAX_BYTES).lower().split("\n"), 1):
        line = " ".join(line.partition("!")[0].split())
        try:
            if line.startswith(("[begin information]", "[end information]")):
                informing = line.startswith("[begin")
            elif informing or not line or (line[0] == "#" and options):
                continue
            elif line[0] == "#":
                kept.append(options := _option_line(line[1:].split()))
            elif line[0] == "[":
                keyword, _, value = line[1:].partition("]")
                ports = int(value) if keyword == "number of ports" else ports
                full &= keyword != "matrix format" or value.strip() == "full"
                in_data = keyword == "network data"
                kept.append(f"[{keyword}] {value}")
            else:
                numbers += _count_numbers(line) * in_data
                kept.append(line)
                last = number
        except ValueError as error:
            raise InputError(f"line {number}: {error}") from None
    if not options:
        raise InputError("no option line, such as '# MHz S DB R 100', says what the numbers are")
    if ports < 2:
        raise InputError("it needs two ports or more, given by the file's ending (.s4p) or [Number of Ports]")
    record = 1 + (2 * ports**2 if full else ports * (ports + 1))
    if numbers < 2 * record:
        raise InputError(
            f"a sweep needs two frequencies or more, with {record} numbers each for {ports} ports"
        )
    if numbers % record and ports > 2:  # a two-port may end with noise data
        raise InputError(
            f"line {last}: the data is cut off, or is not for {ports} ports ({record} numbers each)"
        )
    return "\n".join(kept), ports


def _sweep(path: Path) -> Network:
    text, ports = _cleaned(path)
    file, network = io.StringIO(text), Network()
    file.name = f"sweep.s{ports}p"
    with damage_reported("the sweep"), warnings.catch_warnings(action="ignore"):
        network.read_touchstone(file)  # Network(path) would try to unpickle it
    if len(wrong := np.flatnonzero(~(np.diff(network.f) > 0))):
        raise InputError(f"the frequencies must rise, but do not after {network.f[wrong[0]]:g} Hz")
    if len(wrong := np.flatnonzero(~np.isfinite(network.s).all(axis=(1, 2)))):
        raise InputError(f"a value at {network.f[wrong[0]]:g} Hz is not finite")
    return network


def _modes(ports: tuple[Port, ...], network: Network) -> Array:
    """Row n turns the waves at the file's ports into the wave on line n."""
    rows = np.zeros((len(ports), network.nports))
    for row, port in zip(rows, ports, strict=True):
        index = np.array(port) - 1
        kinds = "".join(network.port_modes[index])
        if kinds in ("S", "D", "DC", "CD"):  # a mixed-mode file has the differential wave already
            row[index[kinds.find("D")]] = 1
        elif kinds == "SS":
            row[index] = np.sqrt(0.5), -np.sqrt(0.5)
        else:
            raise InputError(
                f"port {':'.join(map(str, port))} is no differential pair of this mixed-mode file"
            )
    return rows


def _port_map(network: Network, reading: Reading) -> tuple[Array, Array]:
    dpu, nt = reading.dpu_ports, reading.nt_ports
    if network.nports == 2 and not (dpu or nt):
        dpu, nt = ((1,),), ((2,),)
        reading.notice("port 1 is taken as the DPU and port 2 as the NT (--dpu-ports, --nt-ports)")
    if not (dpu and nt):
        through = np.mean(abs(network.s) ** 2, axis=0) * (1 - np.eye(network.nports))
        pairs = ", ".join(f"{a + 1} to {b + 1}" for a, b in enumerate(through.argmax(axis=0)) if a < b)
        raise InputError(f"give --dpu-ports and --nt-ports; the strongest paths are {pairs}")
    if len(dpu) != len(nt):
        raise InputError(f"--dpu-ports lists {len(dpu)} lines and --nt-ports {len(nt)}")
    used = [number for port in dpu + nt for number in port]
    for number in used:
        if not 1 <= number <= network.nports or used.count(number) > 1:
            raise InputError(
                f"port {number} is listed twice, or is not among the file's 1 to {network.nports}"
            )
    return _modes(dpu, network), _modes(nt, network)


def _interpolated(hz: Array, swept_hz: Array, h: Array) -> Array:
    """Magnitude and phase apart: a straight line between complex values would dip between the points."""
    left = np.clip(np.searchsorted(swept_hz, hz) - 1, 0, len(swept_hz) - 2)
    share = ((hz - swept_hz[left]) / np.diff(swept_hz)[left])[:, None, None]
    size, phase = (
        (1 - share) * v[left] + share * v[left + 1] for v in (abs(h), np.unwrap(np.angle(h), axis=0))
    )
    return size * np.exp(1j * phase)


def _warn_of_doubts(arrays: dict[str, Array], reading: Reading) -> None:
    down, near = (np.mean(abs(arrays[name]) ** 2, axis=0) for name in ("h_down", "h_next"))
    if len(weak := np.flatnonzero(down.diagonal() < np.maximum(down, near).max(axis=1))):
        lines = ", ".join(map(str, weak))
        reading.notice(
            f"warning: the direct path of line {lines} is weaker than its crosstalk; check the port map"
        )


def read(path: Path, reading: Reading) -> dict[str, Array]:
    network, profile = _sweep(path), reading.config.profile
    dpu, nt = _port_map(network, reading)
    tone = tones_of(profile)
    hz = tone * profile.tone_spacing_hz
    inside = (network.f[0] <= hz) & (hz <= network.f[-1])
    span = f"the sweep from {network.f[0] / 1e6:g} to {network.f[-1] / 1e6:g} MHz"
    if not inside.any():
        raise InputError(f"{span} holds none of the profile's tones")
    if not inside.all():
        reading.notice(f"{span} covers {inside.sum()} of the profile's {len(tone)} tones")
    reading.config.daemon.require_within_limits("the channel", int(inside.sum()), len(dpu))

    swept = {"h_up": dpu @ network.s @ nt.T, "h_down": nt @ network.s @ dpu.T}
    swept["h_next"] = (nt @ network.s @ nt.T) * (1 - np.eye(len(nt)))
    if reading.echo_db is not None:
        swept["h_echo"] = (dpu @ network.s @ dpu.T) * 10 ** (-reading.echo_db / 20)
    arrays = {name: _interpolated(hz[inside], network.f, h) for name, h in swept.items()}
    _warn_of_doubts(arrays, reading)
    noise = np.full((inside.sum(), len(dpu)), reading.filled_noise_w_hz("noise"))
    return arrays | {"tone": tone[inside], "noise_up": noise, "noise_down": noise}
