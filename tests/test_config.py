import pytest

from fdxd import Profile
from fdxd.config import Config
from support import ROOT, fdxd


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[profile]\nsnr_gapp_db = 1", "profile.snr_gapp_db"),
        ("[profile]\nsnr_gap_db = nan", "snr_gap_db"),
        ("[profile]\npreset = '424a'", "preset"),
        ("[profile]\nmask_dbm_hz = [[2, -60], [1, -60]]", "mask_dbm_hz"),
        ("[solver]\nmax_iterations = 'many'", "solver.max_iterations"),
        ("[solver]\nweights_up = [1, -1]", "weights_up"),
        ("[solver]\nmode = 'magic'", "solver.mode"),
        ("[modes.pd-dsb]\npasses = 0", "passes"),
        ("[modes.pd-dsb]\nspeed = 9", "modes.pd-dsb.speed"),
        ("[daemon]\ncontrol = 'localhost'", "control"),
        ("[deamon]", "deamon"),
        ("[profile", "end of document"),
    ],
)
def test_a_bad_file_stops_the_daemon_and_names_the_key(tmp_path, text, named):
    (path := tmp_path / "bad.toml").write_text(text)
    message = fdxd("run", "--config", path, status=2).stderr
    assert named in message and "bad.toml" in message


def test_keys_override_the_preset():
    config = Config.from_tables({"profile": {"preset": "106b", "power_up_dbm": 1}})
    assert (config.profile.power_up_dbm, config.profile.power_down_dbm) == (1, 8)
    assert Config.from_tables({}).profile == Profile.preset("212a")


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    assert Config.load(path).plan().settings.mode


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_and_line_ends_do_not_matter(tmp_path, encoding):
    (path := tmp_path / "fdxd.toml").write_bytes("# Köln\r\n[profile]\r\nmax_bits = 14\r\n".encode(encoding))
    assert Config.load(path).profile.max_bits == 14
