"""Walks the loop's state machine."""

import re

import pytest

from fdxd.loop.deciding.machine import Event, News, Stage, State, Writing, next_state
from fdxd.loop.deciding.scheduler import Scheduler, Work
from support import ROOT

EVENTS = [*Event, *(news for news in News if news)]


def after(state, *events):
    for event in events:
        state = next_state(state, event)
    return state


def reachable():
    found, waiting = set(), [after(State(), News.EVERYTHING), after(State(), News.SETUP)]
    while waiting:
        state = waiting.pop()
        if state not in found:
            found.add(state)
            waiting += [next_state(state, event) for event in EVENTS]
    return found


def moves(field):
    """Every change of one field that some event makes, as names."""
    return {
        (getattr(state, field).name, getattr(next_state(state, event), field).name)
        for state in reachable()
        for event in EVENTS
        if getattr(state, field) is not getattr(next_state(state, event), field)
    }


@pytest.mark.parametrize(
    "walk",
    [
        pytest.param(
            [
                (News.EVERYTHING, "SWEEPING STARTING EVERYTHING"),
                (Event.ANSWERED, "SWEEPING CLIMBING NONE"),
                (Event.CALM, "SWEEPING CLIMBING NONE"),
                (Event.CONVERGED, "IMPROVING CLIMBING NONE"),
                (Event.TONES_MOVED, "SETTLING CLIMBING NONE"),
                (Event.OPTIMUM_MOVED, "SWEEPING CLIMBING NONE"),
                (Event.CONVERGED, "IMPROVING CLIMBING NONE"),
                (Event.NOTHING_TO_IMPROVE, "RESTING CLIMBING NONE"),
                (Event.LEVELLED, "RESTING HOLDING NONE"),
                (News.VALUES, "IMPROVING HOLDING VALUES"),
                (Event.NOTHING_TO_IMPROVE, "IMPROVING HOLDING VALUES"),
                (Event.TONES_MOVED, "SETTLING HOLDING VALUES"),
                (Event.ANSWERED, "SETTLING HOLDING NONE"),
                (Event.CALM, "IMPROVING HOLDING NONE"),
                (Event.STORM_PASSED, "IMPROVING CLIMBING EVERYTHING"),
            ],
            id="a cold start, a small update and a storm",
        ),
        pytest.param(
            [
                (News.SETUP, "SWEEPING STARTING SETUP"),
                (News.NEWCOMERS, "SWEEPING STARTING NEWCOMERS"),
                (Event.ANSWERED, "SWEEPING CLIMBING NONE"),
                (News.NEWCOMERS, "SWEEPING JOINING NEWCOMERS"),
                (News.SETUP, "SWEEPING JOINING NEWCOMERS"),
                (Event.ANSWERED, "SWEEPING JOINING NONE"),
                (Event.LEVELLED, "SWEEPING JOINING NONE"),
                (Event.JOINED, "SWEEPING CLIMBING NONE"),
                (Event.OUT_OF_ITERATIONS, "STOPPED CLIMBING NONE"),
                (News.VALUES, "SWEEPING CLIMBING VALUES"),
                (Event.FAILED, "STOPPED CLIMBING NONE"),
            ],
            id="newcomers, the iteration limit and a failure",
        ),
        pytest.param(
            [
                (News.EVERYTHING, "SWEEPING STARTING EVERYTHING"),
                (Event.ANSWERED, "SWEEPING CLIMBING NONE"),
                (News.PLAN, "SWEEPING CLIMBING PLAN"),
                (Event.ANSWERED, "SWEEPING CLIMBING NONE"),
                (Event.LEVELLED, "SWEEPING HOLDING NONE"),
                (News.PLAN, "SWEEPING REPLANNING PLAN"),
                (Event.ANSWERED, "SWEEPING REPLANNING NONE"),
                (Event.LEVELLED, "SWEEPING REPLANNING NONE"),
                (Event.ARRIVED, "SWEEPING HOLDING NONE"),
                (News.PLAN, "SWEEPING REPLANNING PLAN"),
                (News.SETUP, "SWEEPING CLIMBING SETUP"),
            ],
            id="new plans",
        ),
    ],
)
def test_a_walk(walk):
    state = State()
    for event, expected in walk:
        state = next_state(state, event)
        assert " ".join(part.name for part in state) == expected, event


def test_news_is_answered_before_anything_else_and_never_forgotten():
    for state in reachable():
        assert (Scheduler().next(state, may_improve=True) is Work.ANSWER) == bool(state.unanswered)
        assert not (state.unanswered and state.is_idle)
        for event in EVENTS:
            if event is not Event.ANSWERED and event is not Event.FAILED:
                assert next_state(state, event).unanswered >= state.unanswered


def test_only_news_wakes_the_loop():
    for state in filter(lambda state: state.is_idle, reachable()):
        for event in EVENTS:
            is_news = isinstance(event, News) or event is Event.STORM_PASSED
            assert next_state(state, event).is_idle != is_news


def test_every_state_comes_to_rest_by_the_ordinary_events():
    ordinary = Event.ANSWERED, Event.CONVERGED, Event.CALM, Event.NOTHING_TO_IMPROVE
    assert all(after(state, *ordinary).is_idle for state in reachable())


def test_nothing_is_held_that_was_written_for_another_setup():
    assert all(state.unanswered <= News.VALUES for state in reachable() if state.writing is Writing.HOLDING)


def test_every_stage_and_way_of_writing_is_reached():
    assert {state.stage for state in reachable()} == set(Stage)
    assert {state.writing for state in reachable()} == set(Writing)


def test_the_diagram_shows_exactly_the_moves_that_the_machine_makes():
    drawn = re.findall(r"^ +(\w+) --> (\w+):", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    failures = {("RESTING", "STOPPED")}  # no work is done at rest, so none fails
    assert {(a.upper(), b.upper()) for a, b in drawn} == (moves("stage") | moves("writing")) - failures
