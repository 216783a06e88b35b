"""Which of a Touchstone file's ports make which line, and whether the data agrees."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.model.errors import InputError
from fdxd_tools.readers.reading import Port, Reading
from fdxd_tools.readers.touchstone_modes import Layout

Array = NDArray[Any]
Ports = tuple[Port, ...]

_PAIR_LEAK_SHARE = 0.25  # of the direct path's power
_WIRES_CONVERSION = 0.03  # likewise, into the pair's own common mode
_PAIR_REFLECTION = 0.5  # of the power sent
_LOPSIDED = 10.0  # in power, between a line's two directions, or a wire's two possible ends


def _named(port: Port) -> str:
    return ":".join(map(str, port))


def _strongest_paths(s: Array) -> str:
    through = np.mean(abs(s) ** 2, axis=0) * (1 - np.eye(s.shape[1]))
    through += through.T
    paths = sorted({(min(a, b), max(a, b)) for a, b in enumerate(through.argmax(axis=0)) if through[a, b]})
    return "the strongest paths are " + (", ".join(f"{a + 1} to {b + 1}" for a, b in paths) or "all zero")


def _balanced_ports(layout: Layout) -> str:
    numbers = [str(at + 1) for at, mode in enumerate(layout.modes) if mode.kind == "d"]
    return f"the file is mixed-mode (balanced) already, and its differential ports are {', '.join(numbers)}"


def chosen(s: Array, layout: Layout, reading: Reading) -> tuple[Ports, Ports]:
    """The DPU's ports and the NTs'."""
    dpu, nt, ports = reading.dpu_ports, reading.nt_ports, s.shape[1]
    mixed = any(mode.kind != "s" for mode in layout.modes)
    usable = [at + 1 for at, mode in enumerate(layout.modes) if mode.kind != "c"]
    if len(usable) == 2 and not (dpu or nt):
        dpu, nt = ((usable[0],),), ((usable[1],),)
        reading.notice(
            f"port {usable[0]} is taken as the DPU and port {usable[1]} as the NT (--dpu-ports, --nt-ports)"
        )
    if not (dpu and nt):
        hint = f"; {_balanced_ports(layout)}" * mixed
        raise InputError(f"give --dpu-ports and --nt-ports; {_strongest_paths(s)}{hint}")
    if len(dpu) != len(nt):
        raise InputError(f"--dpu-ports lists {len(dpu)} lines and --nt-ports {len(nt)}")
    used = [number for port in dpu + nt for number in port]
    for number in used:
        if not 1 <= number <= ports or used.count(number) > 1:
            hint = f"; {_balanced_ports(layout)}" * mixed
            raise InputError(f"port {number} is listed twice, or is not among the file's 1 to {ports}{hint}")
    return dpu, nt


def _has_unlike_wires(s: Array, dpu: Array, nt: Array) -> bool:
    """Whether a pair turns much of its signal into common mode. Two modes taken for two wires do."""
    for near, far in zip(dpu, nt, strict=True):
        if np.count_nonzero(near) == np.count_nonzero(far) == 2:
            sent = s @ near
            if np.median(abs(sent @ abs(far)) ** 2 - _WIRES_CONVERSION * abs(sent @ far) ** 2) > 0:
                return True
    return False


def judge_remark(s: Array, dpu: Array, nt: Array, layout: Layout, reading: Reading) -> None:
    """Words alone refuse no file: the data must bear them out. `dpu` and `nt` are from `waves`."""
    said, paired = f"a comment says {layout.remark!r}", np.count_nonzero([dpu, nt]) > 2 * len(dpu)
    advice = "give each differential port alone, as --dpu-ports 1 --nt-ports 2"
    if layout.remark_is_claim and _has_unlike_wires(s, dpu, nt):
        raise InputError(
            f"{said}, and a pair's two ports are unlike two wires, so the data seems balanced "
            f"(mixed-mode) already; {advice}, or add the comment '! single-ended' if it is"
        )
    if paired and layout.remark:
        reading.notice(f"warning: {said}; if the data is balanced already, {advice}")
    elif layout.remark_is_claim and len(layout.modes) > 2:
        reading.notice(f"{said}; the ports given are taken as the differential ones")


def waves(ports: Ports, layout: Layout, ohms: list[float]) -> Array:
    """Row n turns the waves at the file's ports into the wave on line n."""
    rows = np.zeros((len(ports), len(layout.modes)))
    for row, port in zip(rows, ports, strict=True):
        index = [number - 1 for number in port]
        kinds = "".join(layout.modes[at].kind for at in index)
        if kinds == "ss":
            if ohms[index[0]] != ohms[index[1]]:
                raise InputError(
                    f"the ports {_named(port)} differ in [Reference], so they are no two wires of a pair; "
                    "if the data is mixed-mode already, give each differential port alone"
                )
            row[index] = np.sqrt(0.5), -np.sqrt(0.5)
        elif kinds in ("s", "d", "dc", "cd") and len({layout.modes[at].pair for at in index}) == 1:
            row[index[kinds.find("d")]] = 1
        else:
            raise InputError(
                f"port {_named(port)} is no differential pair: {_balanced_ports(layout)}; give those alone"
            )
    return rows


def _power(h: Array) -> Array:
    return np.mean(abs(h) ** 2, axis=0)


def _doubt(s: Array, line: int, dpu: Array, nt: Array) -> str | None:
    """What is odd about a line's direct path. `dpu` and `nt` are from `waves`."""
    near, far = dpu[line], nt[line]
    sent = s @ near  # the waves out of all the file's ports
    down, up, reflected = _power(sent @ far), _power(near @ s @ far), _power(sent @ near)
    direct, others = max(down, up), np.arange(len(dpu)) != line
    if direct < _power(far @ s @ np.vstack([dpu[others], nt[others]]).T).max(initial=0):
        return "is weaker than its crosstalk"
    if direct < _power(sent)[(near == 0) & (far == 0)].max(initial=0):
        return "is weaker than the path to another port"
    if np.count_nonzero(near) == np.count_nonzero(far) == 2:
        if reflected > max(_PAIR_REFLECTION, direct):
            return "is weaker than its reflection, as if the pair were the two ends of one wire"
        if _power(sent).sum() - reflected - down > _PAIR_LEAK_SHARE * direct:
            return "leaks much into other modes, as if the wires were no pair, or the data balanced already"
        first_wire = _power(s[:, :, near.argmax()])
        if first_wire[far.argmin()] > _LOPSIDED * first_wire[far.argmax()]:
            return "has its wires crossed, which is harmless only if each pair is at one end of the cable"
    if 0 < _LOPSIDED * min(down, up) < direct:
        return f"has directions that differ by {abs(10 * np.log10(down / up)):.0f} dB, unlike a cable's"
    return None


def warn_of_doubts(s: Array, ports: tuple[Ports, Ports], dpu: Array, nt: Array, reading: Reading) -> None:
    for line, (near, far) in enumerate(zip(*ports, strict=True)):
        if doubt := _doubt(s, line, dpu, nt):
            reading.notice(
                f"warning: the direct path of line {line} ({_named(near)} to {_named(far)}) {doubt}; "
                f"check the port map: {_strongest_paths(s)}"
            )
