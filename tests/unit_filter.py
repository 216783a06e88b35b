"""Puts this process under the system call filter of the shipped unit."""

import ctypes
import errno
import subprocess
from pathlib import Path

UNIT = Path(__file__).parents[1] / "systemd/fdxd.service"
_KILL_PROCESS, _FAIL_WITH, _ALLOW = 0x80000000, 0x00050000, 0x7FFF0000


def _groups():
    """systemd's groups of calls, by name. A member may be a group itself."""
    listing = subprocess.check_output(
        ["systemd-analyze", "syscall-filter"], text=True, stderr=subprocess.DEVNULL
    )
    groups = {}
    for line in listing.splitlines():
        if line.startswith("@"):
            members = groups[line.strip()] = []
        elif line.strip() and "#" not in line:
            members.append(line.strip())
    return groups


def _verdicts():
    """For each call that systemd knows, whether the unit allows it. The last line that names it decides."""
    groups, verdicts = _groups(), {}

    def decide(names, allowed):
        for name in names:
            if name in groups:
                decide(groups[name], allowed)
            else:
                verdicts[name] = allowed

    decide(["@known"], False)
    decide(["@default"], True)
    for line in UNIT.read_text().splitlines():
        key, _, value = line.partition("=")
        if key == "SystemCallFilter":
            decide(value.removeprefix("~").split(), not value.startswith("~"))
    return verdicts


def confine():
    """Where the unit would fail a call, this kills, so that a test sees denials that a library hides too."""
    library = ctypes.CDLL("libseccomp.so.2")
    library.seccomp_init.restype = ctypes.c_void_p
    context = ctypes.c_void_p(library.seccomp_init(_FAIL_WITH | errno.EPERM))
    for name, allowed in _verdicts().items():
        number = library.seccomp_syscall_resolve_name(name.encode())
        if number >= 0:  # or it is another architecture's
            action = ctypes.c_uint32(_ALLOW if allowed else _KILL_PROCESS)
            assert library.seccomp_rule_add(context, action, number, 0) == 0, name
    assert library.seccomp_load(context) == 0
