"""Modems' reports as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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


HEADER = "tone,hlog_down,qln_down\n"


@pytest.fixture
def read(tmp_path, convert):
    def run(text, *options, status=0):
        (tmp_path / "line.csv").write_text(text)
        return convert(tmp_path / "line.csv", *options, status=status)

    return run


def carrying(channel, way="down"):
    return channel["tone"][channel[f"h_{way}"].ravel() != 0].tolist()


def table(tones):
    return "".join(f"{tone},-20,-130\n" for tone in tones)


@pytest.mark.parametrize(
    "cells", ["-96,-130", "-96.3,-130", "-32768,-130", "1023,-130", "-20,0", "-20,255", "not measured,-130"]
)
def test_not_measured(read, cells):
    got, said = read(f"{HEADER}100,-95.9,-160\n101,{cells}\n102,-20,-130\n")
    assert carrying(got) == [100, 102] and "not measured" in said
    assert_allclose(got["noise_down"][0], 1e-19)


@pytest.mark.parametrize("size", [2, 4, 8])
def test_a_row_for_each_group(read, size):
    firsts = [*range(64, 96, size), *range(205, 237, size)]
    text = HEADER + table(firsts[::-1]).replace("72,-20", "72,-96").replace("80,-20", "80,-40")
    got, said = read(text)
    assert carrying(got) == [*range(64, 72), *range(72 + size, 96), *range(205, 237)]
    assert got["tone"][np.isclose(got["h_down"].ravel(), 0.01)].tolist() == list(range(80, 80 + size))
    assert f"group of {size}" in said
    assert read(text, "--group-size", 1)[0]["tone"].tolist() == firsts


def test_each_column_has_its_own_groups(read):
    rows = (
        f"{tone},{'-20' * (tone % 8 == 0)},{'-130' * (tone % 4 == 0)},-10,-120\n"
        for tone in range(64, 128, 2)
    )
    got, _ = read("tone,hlog_down,qln_down,hlog_up,qln_up\n" + "".join(rows))
    assert carrying(got) == carrying(got, "up") == list(range(64, 128))


def test_rows_numbered_by_group(read):
    numbered, tones = HEADER + table(range(10, 14)), list(range(80, 112))
    assert carrying(read(numbered, "--group-size", 8)[0]) == tones
    assert carrying(read("Group size: 8\n" + numbered)[0]) == tones
    assert carrying(read("Group size: 8\n" + HEADER + table(range(600, 604)))[0]) == list(range(600, 604))
    assert "--group-size" in read(numbered.replace("tone", "Group"), status=2)[1]


def test_groups_of_sixteen(read):
    tones = list(range(1600, 1760))
    assert carrying(read(HEADER + table(tones[::16]))[0]) == tones
    assert carrying(read(HEADER + table(range(100, 110)), "--group-size", 16)[0]) == tones


@pytest.mark.parametrize(
    ("title", "size"),
    [
        ("Bonding group size: 2", 1),
        ("Vectoring: group size 8", 1),
        ("Group size: 4 lines", 1),
        ("Port grouping: 4", 1),
        ("BondingGroupSize=2", 1),
        ("[Bonding]\nGroup size: 2", 1),
        ("Bonding group size: 2\nGroup size: 16", 16),
        ("Bonding group size: 2, subcarrier group size: 8", 8),
        ("Line 7, downstream group size = 4", 4),
        ("nDirection=1 nGroupSize=8", 8),
        ("Tones per group: 2", 2),
        ("Bonding: no\nProfile 35b group size: 16", 16),
    ],
)
def test_only_a_group_of_tones_moves_the_rows(read, title, size):
    got, _ = read(f"{title}\n{HEADER}{table(range(100, 120))}")
    assert carrying(got) == list(range(100 * size, 120 * size))


def test_rows_too_far_apart_for_groups(read):
    got, said = read(HEADER + table(range(100, 200, 20)))
    assert carrying(got) == list(range(100, 200, 20)) and "20 tones apart" in said


@pytest.mark.parametrize("separator", ",; ")
@pytest.mark.parametrize(
    "units", [",dB,dBm/Hz", "[-],[dB],[dBm/Hz]", "index,(dB),(dBm/Hz)\n---,---,---", "#,dB,dBm/Hz"]
)
def test_a_row_of_units(read, units, separator):
    got, _ = read(f"{HEADER}{units}\n{table((100, 101))}".replace(",", separator))
    assert_allclose(got["h_down"].ravel(), [0.1, 0.1])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("kHz,dB,dBm/Hz\n100,-20,-130\n", "must be in tone indices"),
        (",0.1 dB,dBm/Hz\n100,-20,-130\n", "must be in dB"),
        (",dB,dBm\n100,-20,-130\n", "must be in dBm/Hz"),
        (",\ufffd\ufffd,dBm/Hz\n100,-20,-130\n", "must be in dB"),
        ("100,20,-130\n", "negative for a loss"),
        ("100,0.1,-130\n101,0.09,-130\n", "never negative"),
        ("100,-201,-130\n101,-202,-130\n102,-203,-130\n", "tenths"),
    ],
)
def test_other_units_are_refused(read, rows, cause):
    assert cause in read(HEADER + rows, status=2)[1]


@pytest.mark.parametrize(
    ("dump", "name"),
    [
        ("Status: Showtime\nTone number      Hlog\n   0  -96.0000\n   1  -20.5000\n", "Broadcom"),
        ('nReturn=0 nDirection=1 nNumData=2 nGroupSize=8\nnData="\n(0,1023) (1,260)\n"\n', "Lantiq"),
        ("HLOG DS Array: -20,-21\n", "Fritz!Box"),
        ("Bin  SNR  Gain Bi - Bin  SNR  Gain Bi\n 33  40  1.0  9 *  34  41  1.0  9\n", "DrayTek"),
        ('{"HLOGpsds": "-200,-210", "HLOGGds": 8}', "TR-069"),
        ("index,Hlog\n1,-20\n", "layout of its own"),
    ],
)
def test_a_native_dump_is_named(read, dump, name):
    said = read(dump, status=2)[1]
    assert name in said and "Give a CSV file" in said
