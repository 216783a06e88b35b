"""The options of every command that makes an estimate of a synthetic channel."""

import math

import click

from fdxd.model.profile import Profile
from fdxd_tools.shipped import DEPLOYED
from fdxd_tools.synthetic.estimate import Estimator

probes_option = click.option(
    "--probes", type=click.IntRange(1), help="Make an estimate, from this many probe symbols."
)
floor_option = click.option(
    "--error-floor-db", type=float, help="Make an estimate, with errors this far from the mean gain, as -40."
)


def estimator_for(
    probes: int | None, error_floor_db: float | None, profile: Profile, seed: int
) -> Estimator | None:
    """None for an exact channel."""
    if probes is None and error_floor_db is None:
        return None
    floor_db = -math.inf if error_floor_db is None else error_floor_db
    return Estimator(probes or 0, floor_db, profile.probe_dbm_hz, seed)


def stream_estimator(
    probes: int | None, error_floor_db: float | None, profile: Profile, seed: int
) -> Estimator:
    """From the options; with none, from the profile's keys; and with none there, as in config/fdxd.toml."""
    shipped = DEPLOYED["profile"]
    keys = (profile.probes, profile.error_floor_db)
    if not profile.derives_errors:
        keys = (shipped["probes"], shipped["error_floor_db"])
    estimator = estimator_for(probes, error_floor_db, profile, seed) or Estimator(
        *keys, profile.probe_dbm_hz, seed
    )
    if not estimator.probes:
        raise click.UsageError("--stream needs --probes, which sets the time between estimates")
    return estimator
