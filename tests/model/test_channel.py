"""Validation, and updates that are whole or nothing."""

import numpy as np
import pytest

from fdxd import InputError, Profile
from fdxd.model.live import LiveChannel
from fdxd.model.profile import w_to_dbm
from support import altered, binder

CHANNEL = binder()
NOISE, TONE = CHANNEL.noise_down, CHANNEL.tone


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"noise_down": NOISE * np.nan}, "noise_down is not finite on tone 43"),
        ({"noise_down": NOISE * 0}, "noise_down must be positive"),
        ({"noise_down": NOISE * 0 - 140}, "looks like dBm/Hz"),
        ({"noise_down": NOISE + 1j}, "must be real"),
        ({"noise_down": NOISE[:, :2]}, "noise_down has shape"),
        ({"noise_up": np.ones(CHANNEL.h_up.shape)}, "not positive definite"),
        ({"noise_up": np.triu(np.ones(CHANNEL.h_up.shape))}, "not Hermitian"),
        ({"h_up": CHANNEL.h_up + np.inf}, "h_up is not finite"),
        ({"h_up": CHANNEL.h_up + 1e30}, "too large"),
        ({"h_up": (CHANNEL.h_up * np.nan).astype("c8")}, "h_up is not finite"),
        ({"h_up": (CHANNEL.h_up - 2e6j).astype("c8")}, "too large"),
        ({"h_dwon": CHANNEL.h_up}, "unknown array 'h_dwon'"),
        ({"tone": TONE * 0}, "twice"),
        ({"tone": TONE + 0.5}, "whole numbers"),
    ],
)
def test_bad_arrays_are_named_and_change_nothing(arrays, message):
    with pytest.raises(InputError, match=message):
        altered(CHANNEL, **arrays)
    live = LiveChannel(CHANNEL)
    with pytest.raises(InputError, match=message):
        live.patch({"tone": TONE, "h_next": CHANNEL.h_next * 2} | arrays, active=[False] * 4)
    assert live.current() is CHANNEL


def test_a_channel_that_was_handed_out_never_changes():
    live = LiveChannel(CHANNEL)
    live.take()
    live.patch({"tone": TONE[[5, 2]], "noise_down": NOISE[:2] * [[2], [3]]})
    changes, taken = live.take()[1], live.current()
    live.patch({"tone": TONE[[5]], "noise_down": NOISE[:1] * 7})
    assert changes["noise_down"].tolist() == [2, 5]
    assert (taken.noise_down / NOISE)[[1, 2, 5], 0] == pytest.approx([1, 3, 2])


def test_updates_are_applied_in_order_and_their_tones_add_up():
    live = LiveChannel(CHANNEL)
    live.take()
    for tones, factor in (([1, 2], 2), ([2, 3], 3)):
        live.patch({"tone": TONE[tones], "noise_down": NOISE[tones] * factor})
    channel, changes = live.take()
    assert changes["noise_down"].tolist() == [1, 2, 3] and not live.take()[1]
    assert (channel.noise_down / NOISE)[:5, 0] == pytest.approx([1, 2, 3, 3, 1])


def test_an_update_that_runs_out_of_memory_changes_nothing(monkeypatch):
    live = LiveChannel(CHANNEL)
    live.patch({"tone": TONE[:2], "noise_down": NOISE[:2]})  # from now on it writes this array in place
    live.take()
    monkeypatch.setattr("fdxd.model.live._as_covariance", lambda _: bytearray(2**60))
    with pytest.raises(MemoryError):
        live.patch({"tone": TONE[:2], "noise_down": 9 * NOISE[:2], "noise_up": [np.eye(4)] * 2})
    channel, changes = live.take()
    assert np.array_equal(channel.noise_down, NOISE) and channel.noise_up.ndim == 2 and changes == {}


def test_an_update_cannot_add_a_tone():
    with pytest.raises(InputError, match="tone 44 is not in the last snapshot"):
        LiveChannel(CHANNEL).patch({"tone": [44], "noise_down": NOISE[:1]})


def test_masks_and_notches():
    assert w_to_dbm(Profile().mask_w_hz([42, 43, 4095, 4096])) == pytest.approx(
        [-np.inf, -65, -79, -np.inf], abs=0.01
    )
    assert (Profile.preset("106b").mask_w_hz([2047, 2048]) > 0).tolist() == [True, False]
    notched = Profile(tone_spacing_hz=1e3, mask_dbm_hz=(), notches_hz=((10.2e3, 11.6e3),))
    assert np.flatnonzero(notched.mask_w_hz(np.arange(20)) == 0).tolist() == [9, 10, 11, 12, 13]
