"""The options that give a synthetic stream the faults of real receivers."""

import functools
from collections.abc import Callable
from typing import Any

import click

from fdxd_tools.commands.options import listed
from fdxd_tools.synthetic.receivers import Receivers

_OPTIONS = {
    "phase_deg": click.option(
        "--phase-deg", type=float, help="The spread of each NT's phase between estimates."
    ),
    "jitter_ps": click.option("--jitter-ps", type=float, help="The spread of each NT's timing, as 100."),
    "alike_tones": click.option(
        "--alike", "alike_tones", type=int, help="Errors are alike on so many neighbouring tones, as 4."
    ),
    "impulse_share": click.option(
        "--impulses", "impulse_share", type=float, help="The share of the estimates that one hits, as 0.1."
    ),
    "bad_tones": click.option(
        "--bad-tones", type=int, help="So many tones have radio noise in their estimates."
    ),
    "tone_step": click.option("--tone-step", type=int, help="Report only every so many tones, up to 8."),
    "rotating": click.option(
        "--rotate", "rotating", is_flag=True, help="Begin each of those one tone further on."
    ),
    "frozen_at_s": click.option(
        "--freeze-at", "frozen_at_s", type=float, help="The second from which the last line's row repeats."
    ),
    "doubted_s": click.option(
        "--doubt",
        "doubted_s",
        callback=listed(float),
        help="Seconds between which the variances soar, as 2,5.",
    ),
}


def receiver_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as one argument `receivers`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        faults = {name: value for name, value in given.items() if value is not None}
        command(receivers=Receivers(**faults), **arguments)

    return functools.reduce(lambda f, option: option(f), reversed(_OPTIONS.values()), gathered)
