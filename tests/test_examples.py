"""Hypothesis must draw the same examples in any process, whichever tests ran in it before."""

import importlib

from hypothesis import given, settings
from hypothesis import strategies as st


def drawn():
    examples = []

    @settings(max_examples=200)
    @given(st.floats(5, 300), st.integers(0, 10**6))
    def note(number, whole):
        examples.append((number, whole))

    note()
    return examples


def test_importing_a_module_changes_no_example(tmp_path, monkeypatch):
    before = drawn()
    (tmp_path / "many_lengths.py").write_text(f"LENGTHS_M = {[5.125 + n for n in range(290)]}")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("many_lengths")
    assert drawn() == before
