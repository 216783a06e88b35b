"""Logs the warnings about the settings."""

import structlog

from fdxd.model.channel import Channel
from fdxd.model.profile_warnings import profile_warnings
from fdxd.problem.setup import Setup

log = structlog.get_logger()


class ProfileWatch:
    """A warning is logged once for as long as it holds, and again at each reload."""

    def __init__(self) -> None:
        self._logged: list[str] = []  # the warnings that held at the last check

    def check(self, setup: Setup, channel: Channel | None, *, repeat: bool = False) -> None:
        """Log the new warnings, or with `repeat` all. The channel's error variances play no part."""
        known = [] if repeat else self._logged
        try:
            warnings = profile_warnings(setup.profile, setup.settings, channel, known)
        except MemoryError:  # advice is not worth the daemon
            return
        for warning in warnings:
            if warning not in known:
                log.warning("doubtful setting", cause=warning)
        self._logged = warnings
