"""Touchstone files as analysers export them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
    for name, values in (
        expected | {"h_echo": s[:, :2, :2] / 10, "noise_up": noise, "noise_down": noise}
    ).items():
        assert_allclose(got[name], values, rtol=1e-6, err_msg=name)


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


@pytest.fixture
def read(tmp_path, convert):
    def run(name, text, *options, status=0):
        (tmp_path / name).write_text(text)
        return convert(tmp_path / name, *options, status=status)

    return run


def rows(numbers, frequencies=(1, 100, 250)):
    return "".join(f"{frequency} {numbers}\n" for frequency in frequencies)


RI = "# MHz S RI R 100\n"
LINE = ".1 0 .5 0 .4 0 .2 0"
VERSION_2 = f"[Version] 2.0\n{RI}[Number of Ports] 2\n"
PAIRS = "--dpu-ports", "1:2", "--nt-ports", "3:4"


@pytest.mark.parametrize("order", ["12_21", "21_12"])
@pytest.mark.parametrize("matrix", ["Upper", "Lower", "Full"])
def test_a_two_port_in_each_order(read, order, matrix):
    head = f"{VERSION_2}[Two-Port Data Order] {order}\n[Matrix Format] {matrix}\n[Reference]\n100\n100\n"
    got, _ = read("a.ts", f"{head}[Network Data]\n" + rows(LINE if matrix == "Full" else ".1 0 .5 0 .2 0"))
    down, up = (0.5, 0.5) if matrix != "Full" else (0.5, 0.4) if order == "21_12" else (0.4, 0.5)
    assert_allclose(got["h_down"], down)
    assert_allclose(got["h_up"], up)


@pytest.mark.parametrize(
    "text",
    [
        RI + rows(LINE) + rows("2.5 .3 40 .2", (1, 250)),
        RI + rows(LINE) + rows("2.5 .3 40 .2", (250, 300)),
        RI + rows(".1 0 .5 0\n.4 0 .2 0") + rows("2.5 .3 40 .2"),
        f"{VERSION_2}[Network Data]\n{rows(LINE)}[Noise Data]\n{rows('2.5 .3 40 .2')}[End]\n",
    ],
)
def test_noise_data_is_passed_over(read, text):
    got, _ = read("a.s2p", text)
    assert got["tone"].tolist() == list(range(43, 4096))
    assert_allclose(got["h_down"], 0.5)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.s2p", RI + rows(LINE, (1, 30, 29, 250)), "line 4: the frequencies must rise"),
        ("a.s2p", RI + rows(LINE, (1, 30)) + rows(".1 0 .1 0 .1 0 .2 0", (30, 250)), "gains that disagree"),
        ("a.s2p", RI + rows(LINE, (30, 30)), "two frequencies or more"),
        ("a.s2p", RI + rows(LINE) * 2, "line 5: the frequencies must rise"),
        ("a.s2p", RI + rows(".1 0 .5 0\n.4 0 .2 0") * 2, "line 8: the frequencies must rise"),
        ("a.s2p", RI + rows(LINE) + "251 .1 0 .5 0\n", "cut off"),
        ("a.s2p", RI + rows(".1 0", range(1, 10)), "not for 2 ports"),
        ("a.s2p", RI + rows("\n".join([LINE] * 4)), "not for 2 ports"),
        ("a.s4p", RI + rows(LINE, range(1, 12)), "not for 4 ports"),
        ("a.s2p", RI + rows(LINE) + RI.replace("RI", "DB"), "contradicts"),
        ("a.ts", f"{VERSION_2}[Number of Frequencies] 4\n{rows(LINE)}", "is 4, but the data has 3"),
        ("a.ts", f"{VERSION_2}[Number of Frequencies] 2\n{rows(LINE)}", "is 2, but the data has 3"),
        ("a.ts", f"{VERSION_2}[Matrix Format] Upper\n{rows(LINE)}", "not for 2 ports"),
        ("a.ts", f"{VERSION_2}[Matrix Format] Half\n{rows(LINE)}", "Full, Upper or Lower"),
        ("a.ts", f"{VERSION_2}[Reference] 50\n[Network Data]\n{rows(LINE)}", "1 entries for 2 ports"),
        ("a.ts", f"{VERSION_2}[Mixed-Mode Order] D1,2 D1,2\n[Network Data]\n{rows(LINE)}", "once"),
        ("a.ts", f"{VERSION_2}{rows(LINE)}[End]\n{rows(LINE)}", "follows [End]"),
        ("a.s2p", "# MHz S MA\n" + rows("-20 0 -.5 9 -.5 9 -20 0"), "negative"),
        ("a.s2p", "# MHz S DB\n" + rows(LINE), "format DB"),
        ("a.s2p", "# MHz S DB\n" + rows("-20 0 5 9 5 9 -20 0"), "no cable"),
        ("a.s2p", RI + rows(".1 20 .5 -80 .5 -80 .1 20"), "format RI"),
        ("a.s2p", "# S RI\n" + rows(LINE, (0, 1e6, 2e8)), "frequency unit"),
        ("a.s2p", "# GHz S RI\n" + rows(LINE, range(100)), "frequency unit"),
        ("a.s2p", "# Hz S RI\n" + rows(LINE), "frequency unit"),
    ],
)
def test_data_that_contradicts_the_header(read, name, text, cause):
    assert cause in read(name, text, status=2)[1]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (RI + rows(".1 0 .5 0 0 0 0 0"), "h_up is zero"),
        ("# MHz S DB\n" + rows("-20 0 -6 9 0 0 0 0"), "h_up is zero"),
        ("# MHz S DB\n" + rows("-20 0 -200 0 -6 9 -20 0"), "h_down is zero"),
        (RI + rows(".1 0 .5 0 .005 0 .1 0"), "differ by 40 dB"),
        ("# MHz S MA\n" + rows(".1 .1 .5 -.3 .5 -.3 .1 .1"), "radians"),
        ("! freq magS11 angS11\n" + RI + rows(LINE), "labels the columns as MA"),
    ],
)
def test_doubtful_data_gets_a_warning(read, text, warning):
    assert warning in read("a.s2p", text)[1]


def matrix_rows(s):
    return rows("\n".join(" ".join(f"{value} 0" for value in row) for row in s))


def balanced(order):
    """One pair, with a gain of 0.5 for its differential mode and 0.1 for its common mode."""
    modes = order.split()
    s = [[{"d": 0.5, "c": 0.1}[a[0]] * (a[0] == b[0] and a != b) for b in modes] for a in modes]
    return modes, RI + matrix_rows(s)


@pytest.mark.parametrize("label", ["S{0}{2}{1}{3}", "re:S{0}{2}{1}{3} im:S{0}{2}{1}{3}", "S{0}{1}{2}{3}"])
@pytest.mark.parametrize(
    ("order", "right", "wrong"), [("d1 c1 d2 c2", "1:2 3:4", "1:3 2:4"), ("d1 d2 c1 c2", "1 2", "1:2 3:4")]
)
def test_modes_named_in_comments(read, label, order, right, wrong):
    modes, text = balanced(order)
    text = "".join(f"! {' '.join(label.format(*a, *b) for b in modes)}\n" for a in modes) + text
    for options in ([], ["--dpu-ports", right.split()[0], "--nt-ports", right.split()[1]]):
        got, said = read("a.s4p", text, *options)
        assert_allclose([got["h_up"], got["h_down"]], 0.5)
        assert "warning" not in said
    dpu, nt = wrong.split()
    assert "mixed-mode" in read("a.s4p", text, "--dpu-ports", dpu, "--nt-ports", nt, status=2)[1]


@pytest.mark.parametrize("comment", ["MixedMode", "Balanced Topology: BBAL", "SDD21 of the cable"])
def test_a_balanced_export_of_unknown_order_is_not_paired(read, comment):
    text = f"! {comment}\n" + balanced("d1 c1 d2 c2")[1]
    assert "balanced (mixed-mode) already" in read("a.s4p", text, *PAIRS, status=2)[1]
    assert_allclose(read("a.s4p", text, "--dpu-ports", 1, "--nt-ports", 3)[0]["h_down"], 0.5)


WIRES = RI + matrix_rows(0.9 * np.roll(np.eye(4), 2, axis=0))  # 1 leads to 3, and 2 to 4


@pytest.mark.parametrize("comment", ["a balanced pair", "Single-ended; Sdd21 = (S31 - S32 - S41 + S42) / 2"])
def test_a_comment_that_only_mentions_balance(read, comment):
    assert_allclose(read("a.s4p", f"! {comment}\n{WIRES}", *PAIRS)[0]["h_down"], 0.9)


def test_a_pairing_that_looks_wrong(read):
    assert "warning" not in read("a.s4p", WIRES, *PAIRS)[1]
    assert "two ends of one wire" in read("a.s4p", WIRES, "--dpu-ports", "1:3", "--nt-ports", "2:4")[1]
    assert "crossed" in read("a.s4p", WIRES, "--dpu-ports", "1:4", "--nt-ports", "2:3")[1]
    assert "another port" in read("a.s4p", WIRES, "--dpu-ports", 1, "--nt-ports", 2)[1]
    assert "other modes" in read("a.s4p", balanced("d1 c1 d2 c2")[1], *PAIRS)[1]
    unlike = WIRES.replace(RI, f"[Version] 2.0\n{RI}[Reference] 100 25 100 25\n[Network Data]\n")
    assert "differ in [Reference]" in read("a.s4p", unlike, *PAIRS, status=2)[1]


@pytest.mark.parametrize(
    "comment",
    [
        "these data are non-mixed-mode",
        "Mixed mode conversion: off",
        r"C:\Lab data\mixed mode\Sdd21.s4p",
        "saved as sdd21_mixed-mode.s4p",
        "Port[1] = Diff1_P\n! Port[2] = Diff1_N\n! Port[3] = Diff2_P\n! Port[4] = Diff2_N",
    ],
)
def test_words_that_claim_nothing_refuse_not_even_a_lopsided_pair(read, comment):
    lopsided = RI + matrix_rows(np.roll(np.diag([0.9, 0.5, 0.9, 0.5]), 2, axis=0))
    assert_allclose(read("a.s4p", f"! {comment}\n{lopsided}", *PAIRS)[0]["h_down"], 0.7)


def test_a_claim_that_the_data_does_not_bear_out_is_a_warning(read):
    got, said = read("a.s4p", f"! for the mixed-mode study\n{WIRES}", *PAIRS)
    assert_allclose(got["h_down"], 0.9)
    assert "warning: a comment says 'mixed-mode'" in said


@pytest.mark.parametrize(
    "names",
    [
        "Port[1] = Diff1\n! Port[2] = Diff2\n! Port[3] = Comm1\n! Port[4] = Comm2",
        "Port 1: differential, port 2: differential, port 3: common, port 4: common",
        "Port1=D1 Port2=D2 Port3=C1 Port4=C2",
        "Port 1 = near_DM; Port 2 = far_DM; Port 3 = near_CM; Port 4 = far_CM",
    ],
)
def test_ports_named_as_modes(read, names):
    text = f"! {names}\n" + balanced("d1 d2 c1 c2")[1]
    for options in ([], ["--dpu-ports", "1:3", "--nt-ports", "2:4"]):
        assert_allclose(read("a.s4p", text, *options)[0]["h_down"], 0.5)
    assert "mixed-mode" in read("a.s4p", text, *PAIRS, status=2)[1]


@pytest.mark.parametrize("names", ["Port[1] = Diff1", "order: D1 D2 C1 C2", "mixed-mode, from single-ended"])
def test_modes_named_in_part_get_a_warning(read, names):
    assert "if the data is balanced already" in read("a.s4p", f"! {names}\n{WIRES}", *PAIRS)[1]


@pytest.mark.parametrize("mhz", [(1, 30, 30, 250), (1, 1, 30, 30, 30, 250, 250)])
@pytest.mark.parametrize("noise", ["", rows("2.5 .3 40 .2", (250, 300))])
def test_segments_may_share_a_frequency(read, mhz, noise):
    got, said = read("a.s2p", RI + rows(LINE, mhz) + noise)
    assert got["tone"].tolist() == list(range(43, 4096)) and "repeats" in said
    assert_allclose(got["h_down"], 0.5)
