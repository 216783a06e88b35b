"""What tells one boot of the machine from another, and the time within it. Neither needs a clock battery."""

import time
from contextlib import suppress
from pathlib import Path


def boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return "unknown"


def since_boot_s() -> float:
    """Unlike the monotonic clock, this one goes on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
