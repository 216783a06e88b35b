"""The `fdxd` command."""

import errno
from itertools import chain
from typing import Any

import click

from fdxd.model.errors import InputError, ModeFault
from fdxd.wire.text import printable
from fdxd_tools.commands import (
    audit,
    bench,
    control,
    demo,
    export,
    health,
    history,
    inspect,
    line,
    modes,
    pictures,
    replay,
    run,
    setup,
    simulate,
    soak,
    solve,
    studies,
)
from fdxd_tools.commands.stopping import tidying_up_on_a_stop

_SECTIONS: dict[str, tuple[click.Command, ...]] = {
    "Running a daemon": (
        demo.demo,
        run.run,
        control.status,
        line.line,
        export.export,
        health.health,
        history.history,
        control.set_keys,
        control.reload,
        control.wait,
        control.keep,
        replay.replay,
        setup.check_config,
        setup.keygen,
        modes.modes,
    ),
    "Working on files": (
        solve.solve,
        solve.convert,
        audit.audit,
        inspect.inspect,
        pictures.plot,
        pictures.compare,
        simulate.simulate,
    ),
    "Measuring": (bench.bench, soak.soak, studies.paper, studies.study),
}


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Exit status 2 for bad input and 1 for any other failure that a user can act on, with no traceback."""

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        name_width = max(map(len, self.commands))
        room = formatter.width - name_width - 4
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(str(each.name).ljust(name_width), each.get_short_help_str(room)) for each in commands]
                )

    def invoke(self, context: click.Context) -> Any:
        try:
            with tidying_up_on_a_stop():
                return super().invoke(context)
        except InputError as error:
            raise _BadInput(printable(error, keep="\n")) from None
        except ModeFault as fault:
            raise click.ClickException(printable(fault)) from None
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            wrong_path = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError)
            raise (_BadInput if wrong_path else click.ClickException)(printable(message, keep="\n")) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="fdxd")
def main() -> None:
    """Real-time spectrum and precoder allocation for full-duplex DSL. Try `fdxd demo`."""


for _command in chain(*_SECTIONS.values()):
    main.add_command(_command)
