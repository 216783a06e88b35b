"""Sends a daemon ever larger channels with echo and a noise covariance, until one is refused.

Each comes in three ways: as a snapshot, as an update that adds those arrays, and in place of itself.
"""

import sys

import numpy as np

import fdxd

LINES = 24

with fdxd.connect(sys.argv[1], timeout_s=120) as client:

    def await_rest():
        client.flush()
        for _ in client.allocations(until_rest=True):
            pass

    try:
        for tones in range(900, 4000, 300):
            tone, noise = np.arange(50, 50 + tones), np.full((tones, LINES), 1e-17)
            h = np.tile(0.1 * np.eye(LINES) + 1e-3 + 0j, (tones, 1, 1))
            plain = fdxd.Channel(tone, h, h, h / 1000, noise, noise)
            extras = {"h_echo": h / 1e5, "noise_up": noise[:, :, None] * np.eye(LINES, dtype=complex)}
            client.snapshot(plain)
            await_rest()
            client.update({"tone": tone} | extras)
            await_rest()
            client.snapshot(fdxd.Channel.from_arrays(plain.arrays() | extras))
            await_rest()
            print(f"accepted {tones} tones")
    except fdxd.InputError as error:
        print(error)
