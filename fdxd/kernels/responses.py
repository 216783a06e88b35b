"""How the users of one tone answer each other's PSDs, while their SINRs are raised.

Users hear noise + G s, and need the PSDs s = ratio (noise + G s), where `ratio` is the wanted SINR over the
direct gain. Z = G (I - ratio G)^-1 says how what each one hears answers a little more PSD from each other
one, once all have made up for it. Raising the ratios by `steps` gives Z' = Z + Z steps Z', which only adds
positive terms.

`z` is a float32 array [source, victim], and lanes run over the victims, who are padded with zeros. After the
last source comes what each victim hears, which changes like any other row.
"""

from typing import Any

import numpy as np

from fdxd.kernels.jit import inline
from fdxd.kernels.lanes import WIDTH, real_lanes


@inline
def lanes_for(count: int) -> Any:
    return np.uint64(count + WIDTH - 1) // np.uint64(WIDTH)


@inline
def add_times(row: Any, other: Any, factor: float, lanes: int) -> None:
    """row += factor other, in so many lanes."""
    for i in range(lanes):
        real_lanes(row)[i] += real_lanes(other)[i] * factor


@inline
def _raise_among(z: Any, steps: Any, group: range, lanes: int) -> None:
    """Update the group's own rows for its steps, one step after the other."""
    for user in group:
        gain = steps[user] / (np.float32(1) - steps[user] * z[user, user])
        for source in group:
            if source != user:
                add_times(z[source], z[user], z[source, user] * gain, lanes)
        add_times(z[user], z[user], z[user, user] * gain, lanes)


@inline
def raise_all(z: Any, steps: Any, users: int) -> None:
    """Update `z` for every user's step. Four share a sweep, which is bound by the loads and stores of Z."""
    rows, lanes = real_lanes(z), lanes_for(users)
    for first in range(0, users, 4):
        last = min(first + 3, users - 1)  # steps beyond it are padding
        _raise_among(z, steps, range(np.uint64(first), np.uint64(last + 1)), lanes)
        p, q, r, s = rows[first], rows[min(first + 1, last)], rows[min(first + 2, last)], rows[last]
        step = steps[first], steps[first + 1], steps[first + 2], steps[first + 3]
        for source in range(users + 1):
            gain = z[source, first:]
            a, b, c, d = gain[0] * step[0], gain[1] * step[1], gain[2] * step[2], gain[3] * step[3]
            if a + b + c + d != 0 and not first <= source <= last:
                for i in range(lanes):
                    rows[source, i] = rows[source, i] + p[i] * a + q[i] * b + r[i] * c + s[i] * d
