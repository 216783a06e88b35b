"""Channel files as their authors save them."""

import pickle
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdxd import InputError
from fdxd_tools.readers import read_channel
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


@pytest.fixture
def convert(tmp_path):
    """Returns the arrays, or None on a refusal, and what was said."""

    def run(path, *options, status=0):
        said = fdxd("convert", path, "--out", tmp_path / "out.npz", *options, status=status).stderr
        if status:
            assert path.name in said and not list(tmp_path.glob("*out.npz*"))
            return None, said
        with np.load(tmp_path / "out.npz") as saved:
            arrays = dict(saved)
        (tmp_path / "out.npz").unlink()
        return arrays, said

    return run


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
    arrays = dict(CHANNEL)
    arrays[name] = arrays.pop("tone") * 51750.0 / hz_per_unit
    got, said = convert(save(arrays), *options)
    assert_same(got, CHANNEL)
    assert "frequencies" in said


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


SWEPT_HZ = np.arange(5e6, 101e6, 5e6)


def two_pairs(hz):
    """Ports 1 and 2 lead to 3 and 4. The paths differ, so a transposition shows."""
    sizes = np.array([[1, 2, 60, 3], [4, 1, 5, 50], [70, 6, 1, 7], [8, 80, 9, 1]]) / 100
    return sizes * np.exp(-2j * np.pi * hz * 60e-9)[:, None, None]


def touchstone(path, s, version=1, extra=""):
    rows = [
        f"{hz / 1e6} " + "\n".join(" ".join(f"{v.real} {v.imag}" for v in row) for row in matrix)
        for hz, matrix in zip(SWEPT_HZ, s, strict=True)
    ]
    head = "! Port Impedance of a test\n# RI R 100 S MHz\n"
    if version == 2:
        head = f"[Version] 2.0\n{head}[Number of Ports] {s.shape[1]}\n{extra}[Network Data]\n"
    path.write_text(head + "\n".join(rows) + "\n[End]\n" * (version == 2))
    return path


@pytest.mark.parametrize("kind", ["single-ended", "version 2", "pairs", "mixed-mode"])
def test_touchstone(tmp_path, convert, kind):
    s, ports = two_pairs(SWEPT_HZ), ("1,2", "3,4")
    if kind == "pairs":
        s, ports = np.kron(s, [[0.5, -0.5], [-0.5, 0.5]]) + 0.01, ("1:2,3:4", "5:6,7:8")
    if kind == "mixed-mode":
        s, ports = np.pad(s, ((0, 0), (0, 4), (0, 4)), constant_values=0.3), ("1:2,3:4", "5:6,7:8")
        order = "[Mixed-Mode Order] D1,2 D3,4 D5,6 D7,8 C1,2 C3,4 C5,6 C7,8\n"
        path = touchstone(tmp_path / "cable.ts", s, 2, order)
    else:
        path = touchstone(tmp_path / f"cable.S{s.shape[1]}P", s, 1 + (kind == "version 2"))
    got, said = convert(path, "--dpu-ports", ports[0], "--nt-ports", ports[1], "--echo-db", 20)
    hz = got["tone"] * 51750.0
    assert 5e6 <= hz[0] < 5.06e6 and 99.94e6 < hz[-1] <= 100e6 and "warning" not in said
    s = two_pairs(hz)
    expected = {"h_up": s[:, :2, 2:], "h_down": s[:, 2:, :2], "h_next": s[:, 2:, 2:] * (1 - np.eye(2))}
    noise = np.full((len(hz), 2), 1e-17)
    assert_same(
        got,
        expected | {"h_echo": s[:, :2, :2] / 10, "noise_up": noise, "noise_down": noise, "tone": got["tone"]},
    )


def test_touchstone_port_maps_and_faults(tmp_path, convert):
    path = touchstone(tmp_path / "cable.s4p", two_pairs(SWEPT_HZ))
    got, said = convert(path, "--dpu-ports", "1,2", "--nt-ports", "4,3")
    assert "weaker" in said and "h_echo" not in got
    assert "1 to 3, 2 to 4" in convert(path, status=2)[1]
    assert "port 5" in convert(path, "--dpu-ports", "1,2", "--nt-ports", "3,5", status=2)[1]
    text = path.read_text()
    for damaged, cause in ((text.replace("10.0 ", "10,0 "), "line 7"), (text[:-60], "cut off")):
        path.write_text(damaged)
        assert cause in convert(path, "--dpu-ports", "1,2", "--nt-ports", "3,4", status=2)[1]


REPORT = (
    "tone,hlog_up,hlog_down,qln_up,qln_down\n7,-20,nan,-110.5,nan\n8,-3.5,-1,nan,nan\n1000,nan,-40,nan,-120\n"
)
GERMAN = REPORT.replace("nan", "").replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (REPORT, "utf-8"),
        (REPORT.replace("\n", "\r\n\r\n").upper(), "utf-16"),
        ("Stra\u00dfe 7; Leitung 2\n\n" + GERMAN.replace("1000", "1.000"), "cp1252"),
        (REPORT.replace(",", "\t").replace("nan", "N/A").replace("-", "\u2212"), "utf-8-sig"),
        (REPORT.replace("hlog_up", "Hlog US (dB)").replace("-110.5", '"-110,5"'), "utf-8"),
        ("# " + REPORT.replace(",", "   ") + "# the end\n", "utf-8"),
    ],
)
def test_a_modem_report(tmp_path, convert, text, encoding):
    (path := tmp_path / "line.csv").write_bytes(text.encode(encoding))
    got, said = convert(path)
    assert got["tone"].tolist() == [7, 8, 1000] and "51750 Hz apart" in said
    assert_allclose([got["h_up"].ravel(), got["h_down"].ravel()], [[0.1, 0, 0], [0, 0, 0.01]])
    assert_allclose([got["noise_up"][0, 0], got["noise_down"][2, 0]], [10**-14.05, 1e-15])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-110.5", "-110,5", "line 2 has 6 fields"),
        ("-40", "4O", "line 4, hlog_down"),
        ("-120", "1e-15", "dBm/Hz"),
        ("8,", "#N/A,", "line 3, tone"),
        ("8,", "7,", "on line 2 already"),
        ("tone", "index", "no CSV header"),
    ],
)
def test_a_fault_in_a_modem_report_is_placed(tmp_path, convert, old, new, cause):
    (path := tmp_path / "line.csv").write_text(REPORT.replace(old, new))
    assert cause in convert(path, status=2)[1]


@pytest.mark.parametrize("kind", ["csv", "s2p", "npz"])
@given(st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.binary(max_size=4)), min_size=1, max_size=3))
def test_damage_gives_a_channel_or_a_message(tmp_path_factory, kind, edits):
    path = tmp_path_factory.mktemp("damage") / f"file.{kind}"
    if kind == "npz":
        save_npz(path, {name: array[:2] for name, array in CHANNEL.items()})
    else:
        path.write_text(
            REPORT if kind == "csv" else "# MHz S DB\n1 -9 0 -1 0 -1 0 -9 0\n9 -9 0 -2 9 -2 9 -9 0\n"
        )
    data = bytearray(path.read_bytes())
    for share, inserted in edits:
        data[int(share * len(data)) : int(share * len(data)) + 2] = inserted
    path.write_bytes(data)
    try:
        assert read_channel(path).tones > 0
    except InputError as error:
        assert str(error).startswith(str(path))
