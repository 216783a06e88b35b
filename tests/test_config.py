import re
import tomllib

import numpy as np
import pytest

from fdxd import Averager, Group, InputError, Profile, SolverSettings, solve
from fdxd.config import Config
from fdxd.connecting import load_access
from fdxd.dsb.pd_dsb import PdDsbSettings
from fdxd.model.limits import masks_w_hz
from fdxd.model.standards import PRESETS
from fdxd_tools.reference.audit import audit
from fdxd_tools.shipped import DEPLOYED, GFAST
from fdxd_tools.synthetic.binder import thinned
from support import EVERY, ROOT, assert_feasible, binder, fdxd

SERVICES = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/services.md").read_text(), re.DOTALL)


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


@pytest.mark.parametrize("mistake", ["[solver]\nspeed = 9", "[solver"])
def test_a_mistake_elsewhere_never_costs_a_client_its_keys(tmp_path, mistake):
    text = "[daemon]\ncontrol = 'tcp://127.0.0.1:5557'\nkey_file = 'dpu.key'\n"
    text += f"allowed_clients = [\n'{'0' * 40}',\n]\n"
    text += f"[client]\nkey_file = 'a.key'\nserver_key = '{'0' * 40}'\n"
    path = tmp_path / "fdxd.toml"
    path.write_text(text)
    sound = Config.load(path).access
    path.write_text(f"{mistake}\n{text}")
    access, found = load_access(path)
    assert access == sound and found
    path.write_text(f"{mistake}\n{text.replace('[client]', '[clinet]')}")
    with pytest.raises(InputError):
        load_access(path)


def test_keys_override_the_preset():
    config = Config.from_tables({"profile": {"preset": "106b", "power_up_dbm": 1}})
    assert (config.profile.power_up_dbm, config.profile.power_down_dbm) == (1, 8)
    assert Config.from_tables({}).profile == Profile.preset("212a")


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    printed = tomllib.loads(fdxd("check-config", path).stdout)
    assert Config.from_tables(printed).setup() == Config.load(path).setup()


@pytest.mark.parametrize("text", SERVICES, ids=range(len(SERVICES)))
def test_the_examples_on_the_page_of_services_fit_its_four_lines(text):
    setup = Config.from_tables(tomllib.loads(text)).setup()
    setup.require_fit(4, 4053, ())
    assert setup != Config().setup()


@pytest.mark.parametrize("table", [Profile, Group, SolverSettings, PdDsbSettings])
def test_every_key_is_documented(table):
    page = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in table.__struct_fields__ if f"`{key}`" not in page] == []


def test_the_demo_runs_the_installed_configuration():
    for name, tables in (("fdxd", DEPLOYED), ("gfast", GFAST)):
        shipped = Config.load(ROOT / f"config/{name}.toml")
        assert Config.from_tables(tables).setup() == shipped.setup() and tables["modes"] == shipped.modes


@pytest.mark.parametrize("lines", [1, 3, 12])
def test_the_installed_configuration_serves_any_binder_with_a_margin(lines):
    config, channel = Config.load(ROOT / "config/fdxd.toml"), binder(tuple(range(30, 30 + 2 * lines, 2)))
    result = solve(channel, limits := thinned(config.profile, EVERY), config.solver)
    assert_feasible(Averager(channel, limits).channel(), result.allocation, limits, settings=config.solver)
    assert not audit(channel, limits, result.transceiver, result.tables, is_true=True).faults
    assert result.status == "converged" and min(result.rate_up_bps + result.rate_down_bps) > 0
    assert min(result.margin_up_db + result.margin_down_db) >= 5
    assert lines == 1 or sum(result.rate_down_bps) > sum(result.rate_up_bps)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_and_line_ends_do_not_matter(tmp_path, encoding):
    (path := tmp_path / "fdxd.toml").write_bytes("# Köln\r\n[profile]\r\nmax_bits = 14\r\n".encode(encoding))
    assert Config.load(path).profile.max_bits == 14


def tones_in_use(**keys):
    """The first and the last tone on which line 0 may send."""
    tone = np.arange(30000)
    masks = masks_w_hz(Config.from_tables({"profile": keys}).profile, tone, 1, None)
    return tuple(tone[masks[0, 0] > 0][[0, -1]])


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_has_the_standards_tones(preset):
    last = 2047 if preset.startswith("106") else 4095
    assert tones_in_use(preset=preset) == (43, last)
    assert tones_in_use(mask_dbm_hz=[], group=[{"lines": [0], "preset": preset}]) == (43, last)
    level_dbm_hz = np.interp(last * 51750, [30e6, 106e6, 212e6], [-73, -76, -79])
    assert Profile.preset(preset).mask_w_hz([last]) == pytest.approx(10 ** (level_dbm_hz / 10 - 3), 1e-12, 0)


def test_a_mask_or_a_spacing_of_ones_own_keeps_its_tones():
    assert tones_in_use(mask_dbm_hz=[[2e6, -65], [30e6, -65], [30e6, -73], [106e6, -76]]) == (39, 2048)
    assert tones_in_use(tone_spacing_hz=10e3) == (200, 21200)
    assert tones_in_use(tone_spacing_hz=10e3, group=[{"lines": [0], "preset": "106a"}]) == (200, 10600)
    assert Profile(tone_spacing_hz=10e3).mask_w_hz([200, 21200]).all()
