from support import fdxd


def test_the_paper_in_its_quick_setting(tmp_path):
    printed = fdxd("paper", "--quick", "--out", tmp_path).stdout
    assert printed.count("## ") == 4 and "nan" not in printed
    assert (tmp_path / "paper.md").read_text().strip() == printed.strip()
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("fig*.png")] == [b"PNG"] * 4


def test_the_gains(tmp_path):
    assert "| equal weights | +" in fdxd("study", "gains", "--quick", "--out", tmp_path).stdout


def test_the_race(tmp_path):
    assert "| co-asb |" in fdxd("study", "race", "--quick", "--out", tmp_path).stdout
    assert (tmp_path / "modes.png").exists()
