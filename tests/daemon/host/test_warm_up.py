"""The daemon must not stall to compile once it is ready. Only a new process can show that."""

import subprocess
import sys

from support import ROOT

PROGRAM = """
import gc
import numpy as np
from numba.core.dispatcher import Dispatcher
from fdxd import SolverSettings
from fdxd.estimator.known_channel import KnownChannel
from fdxd.daemon.host.warm_up import warm_up
from fdxd.loop.loop import Loop
from fdxd.problem.setup import Setup
from fdxd.model.live import LiveChannel
from support import binder, estimated, profile

def compiled():
    found = (kernel for kernel in gc.get_objects() if type(kernel).__mro__.count(Dispatcher))
    return {(kernel.__name__, str(signature)) for kernel in found for signature in kernel.signatures}

limits, rng = profile(margin_db=6, min_margin_db=5), np.random.default_rng(0)
warm_up(Setup.of(limits, SolverSettings(), {}))
before, live, loop = compiled(), LiveChannel(channel := binder()), Loop()
for mode in ("pd-dsb", "iwf", "co-asb", "zf"):
    setup = Setup.of(limits, SolverSettings(mode=mode, search=False), {})
    for drift in (0, 0.001, 0.05):
        for name in ("h_up", "h_down", "h_next", "noise_up", "noise_down"):
            values = getattr(channel, name)[8:28]
            values = values * (1 + drift * rng.normal(size=values.shape))
            live.patch({"tone": channel.tone[8:28], name: values}, None)
            current, changes = live.take()
            loop.change(current, setup, changes)
            while not loop.resting:
                loop.step()

# A stream of whole estimates with the shipped settings, and then a change that is trimmed, and a larger one.
limits = profile(margin_db=6, min_margin_db=5, averaging=32, modulo=True, probes=64, error_floor_db=-40)
setup = Setup.of(limits, SolverSettings(objective="fair", whole_bits=True, tolerance=1e-3), {})
true, loop = binder(every=7), Loop()
live = KnownChannel(estimated(true), limits)
for seed, rise in enumerate([1] * 12 + [3, 3, 1e4]):
    fresh, noise = estimated(true, seed=seed), true.noise_down.copy()
    noise[:: 1 if rise > 3 else 9, 0] *= rise
    live.patch({"tone": true.tone, "h_up": fresh.h_up, "h_down": fresh.h_down, "noise_down": noise})
    current, changes = live.take()
    loop.change(current, setup, changes)
    for _ in range(200):
        loop.resting or loop.step()
print(len(before), *compiled() - before)
"""


def test_tracking_needs_no_kernel_that_the_warm_up_left_out():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    warmed, *late = done.stdout.split()
    assert int(warmed) > 20 and not late
