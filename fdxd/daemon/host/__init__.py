"""The machine that the daemon runs on: systemd, memory, logs and the first compilation."""
