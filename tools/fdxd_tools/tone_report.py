"""One line's figures for each tone, as a modem reports them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdxd.config import Config
from fdxd.model.allocation import Allocation
from fdxd.model.channel import Channel, noise_psd
from fdxd.model.checks import WAYS
from fdxd.model.duplex import as_heard
from fdxd.model.estimates import counted_variance
from fdxd.model.profile import w_to_dbm
from fdxd_tools.reference.audit import user_sinr
from fdxd_tools.unmeasured import is_unmeasured

Array = NDArray[Any]


def _power(row: Array, matrices: Array | None = None) -> Array:
    """The squared magnitudes of a row for each tone, times that tone's matrix if given."""
    row = row.astype(complex)
    return abs(row if matrices is None else np.einsum("ki,kin->kn", row, matrices)) ** 2


def _sinr(channel: Channel, allocation: Allocation, config: Config, line: int, way: str) -> Array:
    """Equation (4) or (10) for one line, with the estimate's errors as noise and the feedback as written."""
    error, psd_up = counted_variance(channel, config.profile, way), allocation.psd_up.astype(float)
    if way == "up":
        row, noise = allocation.receiver[:, :, line].conj().astype(complex), channel.noise_up
        through = np.einsum("ki,kin->kn", row, channel.h_up)
        heard = np.vecdot(_power(row), error) * psd_up.sum(axis=1)
        if noise.ndim == 2:
            heard += np.vecdot(_power(row), noise)
        else:
            heard += np.einsum("ki,kij,kj->k", row, noise, row.conj()).real
        if channel.h_echo is not None:
            echo = np.einsum("ki,kij->kj", row, channel.h_echo)
            heard += np.vecdot(_power(echo, allocation.precoder), allocation.psd_down)
    else:
        through = np.einsum("ki,kin->kn", channel.h_down[:, line].astype(complex), allocation.precoder)
        heard = channel.noise_down[:, line] + np.vecdot(_power(channel.h_next[:, line]), psd_up)
        if error[:, line].any():
            heard += error[:, line] * allocation.wire_psd_down().sum(axis=1)
    return user_sinr(through, heard, allocation, way, line, config.solver.transceiver == "linear")


@np.errstate(all="ignore")
def tone_report(channel: Channel, allocation: Allocation, config: Config, line: int) -> dict[str, Array]:
    """`tone`, and for each direction Hlog (dB), quiet-line noise (dBm/Hz), SNR (dB) and bits, or NaN."""
    channel = as_heard(channel, config.profile)
    columns: dict[str, Array] = {"tone": channel.tone}
    for way in WAYS:
        qln_dbm_hz = w_to_dbm(noise_psd(getattr(channel, f"noise_{way}"))[:, line])
        levels = {
            "hlog": 20 * np.log10(abs(getattr(channel, f"h_{way}")[:, line, line]).astype(float)),
            "qln": np.where(is_unmeasured(channel, way), np.nan, qln_dbm_hz),
            "snr": 10 * np.log10(_sinr(channel, allocation, config, line, way)),
        }
        columns |= {
            f"{name}_{way}": np.where(np.isfinite(db), db.round(2), np.nan) for name, db in levels.items()
        }
        columns[f"bits_{way}"] = getattr(allocation, f"bits_{way}")[:, line]
    return columns
