"""Files with bytes changed at random."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdxd import InputError
from fdxd_tools.readers import read_channel
from support import binder

CHANNEL = binder((30, 40, 50), echo_db=30).arrays()
REPORT = "tone,hlog_up,qln_up\n,dB,dBm/Hz\n8,-20,-110.5\n16,-96,0\n24,-40,-120\n"


@pytest.mark.parametrize("kind", ["csv", "s2p", "npz"])
@given(st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.binary(max_size=4)), min_size=1, max_size=3))
def test_damage_gives_a_channel_or_a_message(tmp_path_factory, kind, edits):
    path = tmp_path_factory.mktemp("damage") / f"file.{kind}"
    if kind == "npz":
        np.savez(path, **{name: array[:2] for name, array in CHANNEL.items()})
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
