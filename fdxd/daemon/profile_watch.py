"""Logs the warnings about the settings."""

import structlog

from fdxd.loop.plan import Plan
from fdxd.model.channel import Channel
from fdxd.model.profile_warnings import profile_warnings

log = structlog.get_logger()


class ProfileWatch:
    """A warning is logged once for as long as it holds, and again at each reload."""

    def __init__(self) -> None:
        self._logged: list[str] = []

    def check(self, plan: Plan, channel: Channel | None, *, repeat: bool = False) -> None:
        try:
            warnings = profile_warnings(plan.profile, plan.settings, channel, () if repeat else self._logged)
        except MemoryError:  # advice is not worth the daemon
            return
        for warning in warnings:
            if repeat or warning not in self._logged:
                log.warning("doubtful setting", cause=warning)
        self._logged = warnings
