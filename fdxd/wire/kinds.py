"""The kinds of trouble that a status can name."""

TROUBLES = (
    "waiting",
    "stale",
    "fault",
    "unmet",
    "silent",
    "config",
    "rejected",
    "replayed",
    "disk",
    "crashing",
)
