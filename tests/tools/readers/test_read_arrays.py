"""MATLAB and NumPy files as their authors save them."""

import pickle
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from support import binder, fdxd, running, settle, with_alien_noise

CHANNEL = binder((30, 40, 50), echo_db=30).arrays()


def save_hdf5(path, arrays):
    """As MATLAB's -v7.3 does."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = np.atleast_2d(array).T.copy()
            if np.iscomplexobj(values):
                values = values.astype(complex).view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=values, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


SAVERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True, oned_as="column"),
    "struct": lambda path, arrays: scipy.io.savemat(path, {"lab": arrays}),
    "v7.3": save_hdf5,
    "npz": save_npz,
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path):
    def write(arrays):
        SAVERS[request.param](path := tmp_path / ("lab.npz" if request.param == "npz" else "lab.mat"), arrays)
        return path

    return write


def assert_same(got, expected):
    assert got.keys() == expected.keys()
    for name in expected:
        assert_allclose(got[name], expected[name], rtol=1e-6, atol=0, err_msg=name)


@pytest.mark.parametrize("tones_last", [False, True])
@pytest.mark.parametrize("alien", [False, True])
def test_layouts_and_letter_case(save, convert, tones_last, alien):
    channel = with_alien_noise(binder((30, 40, 50))).arrays() if alien else CHANNEL
    saved = {name.title(): np.moveaxis(a, 0, -1) if tones_last else a for name, a in channel.items()}
    assert_same(convert(save(saved | {"Tone": channel["tone"] + 1e-9}))[0], channel)


def test_one_line_squeezed_and_falling(save, convert):
    channel = binder((30,)).arrays()
    assert_same(convert(save({name: np.squeeze(a)[::-1] for name, a in channel.items()}))[0], channel)


@pytest.mark.parametrize(
    ("name", "hz_per_unit", "options"),
    [
        ("tone", 1, ()),
        ("Freq", 1, ()),
        ("f_MHz", 1e6, ()),
        ("x", 1e3, ("--name=frequency=X", "--frequency-unit=kHz")),
    ],
)
def test_tones_as_frequencies(save, convert, name, hz_per_unit, options):
    channel = CHANNEL | {"tone": np.r_[10:40, 100:134]}  # a band is left out, and stays so
    arrays = dict(channel)
    arrays[name] = arrays.pop("tone") * 51750.0 / hz_per_unit
    got, said = convert(save(arrays), *options)
    assert_same(got, channel)
    assert "frequencies" in said and "interpolated" not in said


def test_other_names_and_missing_arrays(save, convert):
    path = save({"k": CHANNEL["tone"], "Hus": CHANNEL["h_up"], "Hds": CHANNEL["h_down"], "extra": np.ones(2)})
    assert "--name h_up=" in convert(path, status=2)[1]
    names = "--name", "tone=k", "--name", "h_up=Hus", "--name", "h_down=Hds"
    got, said = convert(path, *names, "--noise-dbm-hz", -130, "--next-db", -40)
    assert_allclose([got["noise_up"], got["noise_down"]], 1e-16)
    assert_allclose(got["h_next"][5], 0.01 * (1 - np.eye(3)))
    assert all(word in said for word in ("noise_up", "-130 dBm/Hz", "h_next", "extra"))


def test_an_ambiguous_axis_is_asked_for(save, convert):
    square = {name: array[:3] for name, array in CHANNEL.items()}
    path = save({name.upper(): np.moveaxis(array, 0, -1) for name, array in square.items()})
    assert "--tone-axis" in convert(path, status=2)[1]
    assert_same(convert(path, "--tone-axis", "last")[0], square)


def test_a_channel_file_of_as_many_tones_as_lines_is_in_the_interfaces_layout(tmp_path, convert):
    save_npz(tmp_path / "own.npz", square := {name: array[:3] for name, array in CHANNEL.items()})
    assert_same(convert(tmp_path / "own.npz")[0], square)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"noise_down": -140.0}, "dBm"),
        ({"h_up": -abs(CHANNEL["h_up"]) - 20}, "looks like dB"),
        ({"h_down": CHANNEL["h_down"][:, :2]}, "h_down has shape"),
        ({"h_next": CHANNEL["h_next"] * np.nan}, "not finite on tone 43"),
        ({"tone": CHANNEL["tone"] * 0.05175}, "--frequency-unit"),
        ({"tone": np.arange(9000)}, "max_tones"),
        ({"h_up": np.zeros((64, 49, 49), np.float32)}, "max_lines"),
        ({"H_UP": CHANNEL["h_up"]}, "could each be h_up"),
    ],
)
def test_a_refusal_names_the_cause(save, convert, change, cause):
    assert cause in convert(save(CHANNEL | change), status=2)[1]


def test_a_file_that_is_cut_off(save, convert):
    path = save(CHANNEL)
    path.write_bytes(path.read_bytes()[:-700])
    assert "cut off" in convert(path, status=2)[1]


def test_a_type_tag_that_crashes_scipy(tmp_path, convert):
    scipy.io.savemat(path := tmp_path / "lab.mat", CHANNEL)
    path.write_bytes(path.read_bytes().replace(b"h_up\x07\0", b"h_up\x08\0"))
    assert "h_up is damaged" in convert(path, status=2)[1]


def element(code, data):
    if 0 < len(data) <= 4:
        return struct.pack("<HH", code, len(data)) + data.ljust(4, b"\0")
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def matlab_array(array_class, name, shape, *parts):
    size = element(5, struct.pack("<2i", *shape)) if shape else b""
    return element(
        14, element(6, struct.pack("<II", array_class, 0)) + size + element(1, name) + b"".join(parts)
    )


def matlab_object(name, kind):
    references = matlab_array(13, b"", (6, 1), element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
    return matlab_array(17, name, None, element(1, b"MCOS"), element(1, kind), references)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_beside_the_channel(tmp_path, convert, compressed):
    def stored(variable):
        packed = zlib.compress(variable)
        return struct.pack("<II", 15, len(packed)) + packed if compressed else variable

    scipy.io.savemat(path := tmp_path / "lab.mat", CHANNEL, do_compression=compressed)
    plain = path.read_bytes()
    field = element(5, struct.pack("<i", 8)), element(1, b"when\0\0\0\0"), matlab_object(b"", b"datetime")
    before = stored(matlab_object(b"note", b"string")) + stored(matlab_array(2, b"meta", (1, 1), *field))
    workspace = matlab_array(9, b"", (1, 8), element(2, bytes(8)))
    after = stored(matlab_object(b"results", b"table")) + stored(workspace)
    path.write_bytes(plain[:128] + before + plain[128:] + after)
    got, said = convert(path)
    assert_same(got, CHANNEL)
    assert "not used: note, meta.when, results (" in said
    assert "results is a MATLAB table" in convert(path, "--name", "h_up=results", status=2)[1]


def test_sizes_are_judged_before_anything_is_unpacked(tmp_path, convert):
    save_npz(path := tmp_path / "vast.npz", {name: a for name, a in CHANNEL.items() if name != "h_up"})
    with zipfile.ZipFile(path, "a") as archive, archive.open("h_up.npy", "w") as member:
        header = {"descr": "<c16", "fortran_order": False, "shape": (64, 10**5, 10**5)}
        np.lib.format.write_array_header_1_0(member, header)
    assert "max_lines" in convert(path, status=2)[1]


def test_nothing_is_unpickled(tmp_path, convert):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    save_npz(tmp_path / "trap.npz", CHANNEL | {"noise_up": np.array([Trap()])})
    assert "pickled" in convert(tmp_path / "trap.npz", status=2)[1]
    (tmp_path / "trap.s2p").write_bytes(pickle.dumps(Trap()))
    convert(tmp_path / "trap.s2p", status=2)
    assert not (tmp_path / "sprung").exists()


def test_a_missing_extra_names_its_install_command(tmp_path, convert, monkeypatch):
    scipy.io.savemat(tmp_path / "lab.mat", CHANNEL)
    monkeypatch.delitem(sys.modules, "fdxd_tools.readers.matlab", raising=False)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install 'fdxd[matlab]'" in convert(tmp_path / "lab.mat", status=2)[1]


def test_replay_takes_a_matlab_file(tmp_path):
    scipy.io.savemat(tmp_path / "lab.mat", CHANNEL)
    with running() as (daemon, client):
        fdxd("replay", tmp_path / "lab.mat", "--config", daemon.config_path)
        assert len(settle(client)[0]["rate_up_bps"]) == 3


def sloping(hz):
    """Two lines, straight in magnitude, phase and noise, so that interpolation is exact."""
    h = (
        np.array([[0.5, 0.01], [0.02, 0.4]])
        * ((1 - hz / 3e8) * np.exp(-2j * np.pi * hz * 1e-7))[:, None, None]
    )
    level = 1e-17 * (1 + hz / 1e7)
    return {
        "h_up": h,
        "h_down": h / 2,
        "h_next": h / 9,
        "noise_up": level[:, None, None] * np.array([[1, 0.5j], [-0.5j, 1]]),
        "noise_down": level[:, None] * [1, 2],
    }


@pytest.mark.parametrize(
    "tones",
    [
        np.arange(100, 401, 12),
        np.linspace(400, 100, 41),
        np.geomspace(100, 400, 300),
        np.linspace(100, 400, 280),
        np.r_[100:300, 300:401:20],
        np.r_[100:301:10, 300:401:20],
    ],
    ids=[
        "on tones",
        "falling",
        "logarithmic",
        "nearly the tones",
        "in two segments",
        "that share a frequency",
    ],
)
def test_another_frequency_grid_is_interpolated(save, convert, tones):
    got, said = convert(save(sloping(tones * 51750.0) | {"f_MHz": tones * 0.05175}))
    tone = np.arange(100, 401)
    assert_same(got, sloping(tone * 51750.0) | {"tone": tone})
    assert "interpolated" in said and "warning" not in said


def test_faults_of_a_coarse_grid(save, convert):
    hz = np.r_[10:14, 30:34] * 1e6
    assert "between 13 and 30 MHz" in convert(save(sloping(hz) | {"f": hz}))[1]
    assert "twice" in convert(save(sloping(hz) | {"f": hz.clip(max=32e6)}), status=2)[1]
    assert "unit" in convert(save(sloping(hz) | {"f_kHz": hz}), status=2)[1]
    (arrays := sloping(hz))["noise_down"][2] = 0
    assert "positive" in convert(save(arrays | {"f": hz}), status=2)[1]


def test_thinned_tones_are_left_as_they_are(tmp_path, convert):
    scipy.io.savemat(tmp_path / "lab.mat", CHANNEL)
    got, said = convert(tmp_path / "lab.mat")
    assert_same(got, CHANNEL)
    assert "one tone in 64" in said


DB = 20 * np.log10(abs(CHANNEL["h_up"]))


@pytest.mark.parametrize(
    "change",
    [
        {"h_up": DB - DB.max() + 0.1},
        {"h_up": DB + 0j},
        {"h_up": -DB},
        {"h_up": DB / DB.min() * -1.9},
        {"h_down": np.where(np.eye(3), DB, -np.inf)},
        {"h_next": -50 * (1 - np.eye(3)) + 0 * DB},
    ],
    ids=["one above 0", "complex", "attenuation", "a short line", "no crosstalk", "NEXT alone"],
)
def test_decibels_are_refused(save, convert, change):
    said = convert(save(CHANNEL | change), status=2)[1]
    assert "dB" in said and next(iter(change)) in said


def test_gains_above_one(tmp_path, convert):
    path, h = tmp_path / "lab.mat", CHANNEL["h_down"] / abs(CHANNEL["h_down"]).max()
    for gain, warned in ((1.1, False), (1.5, True)):
        scipy.io.savemat(path, CHANNEL | {"h_down": h * gain})
        assert ("warning" in convert(path)[1]) == warned
    scipy.io.savemat(path, CHANNEL | {"h_down": h * 2**15})
    assert "no cable has" in convert(path, status=2)[1]


def test_what_simulate_wrote_opens_unchanged(tmp_path, convert):
    path = tmp_path / "own.npz"
    fdxd("simulate", "--lengths", "30,40", "--every", 8, "--echo-db", -30, "--out", path)
    got, said = convert(path)
    with np.load(path) as saved:
        assert got.keys() == saved.keys() and all(np.array_equal(got[name], saved[name]) for name in saved)
    assert "warning: h_echo has a gain" in said


def test_a_direction_of_zeros_gets_a_warning(save, convert):
    assert "h_up is zero on every tone" in convert(save(CHANNEL | {"h_up": 0 * CHANNEL["h_up"]}))[1]


ERRORS = {
    name: np.random.default_rng(len(name)).uniform(0, 1e-5, (64, 3)) for name in ("error_up", "error_down")
}


def test_errors_in_any_layout(save, convert):
    arrays, said = convert(save(CHANNEL | {"ErrorUp": ERRORS["error_up"].T, "error_down": 1e-6}))
    assert_allclose(arrays["error_up"], ERRORS["error_up"])
    assert_allclose(arrays["error_down"], np.full((64, 3), 1e-6))
    assert "not used" not in said
    arrays, _ = convert(save(CHANNEL | {"var": ERRORS["error_down"]}), "--name", "error_down=var")
    assert_allclose(arrays["error_down"], ERRORS["error_down"])
    assert "error_up" not in arrays


def swept(arrays):
    return {"f": CHANNEL["tone"] * 51750.0} | {name: a for name, a in arrays.items() if name != "tone"}


def test_errors_are_interpolated(save, convert):
    arrays, _ = convert(save(swept(CHANNEL | ERRORS)))
    assert len(arrays["tone"]) > 4000
    for name, variance in ERRORS.items():
        assert_allclose(arrays[name][:, 1], np.interp(arrays["tone"], CHANNEL["tone"], variance[:, 1]))


@pytest.mark.parametrize("grid", [dict, swept])
def test_a_wrong_error_is_refused_with_its_cause(save, convert, grid):
    one = np.arange(64 * 3).reshape(64, 3) == 100
    for wrong, cause in (
        (np.where(one, -1e-9, 1e-6), "error_down must be 0 or more"),
        (np.where(one, np.nan, 1e-6), "error_down is not finite"),
        (np.where(one, np.inf, 1e-6), "error_down is not finite"),
        (np.where(one, 1j, 1e-6), "error_down must be real"),
        (np.zeros((64, 3, 3)), "error_down has shape"),
        (np.zeros((63, 3)), "error_down has shape"),
    ):
        assert cause in convert(save(grid(CHANNEL | {"error_down": wrong})), status=2)[1]
