"""`fdxd modes`."""

import inspect

import click

from fdxd.model.errors import InputError
from fdxd_tools.commands.options import results


@click.command()
def modes() -> None:
    """List the installed modes, and what each supports."""
    from fdxd.problem.setup import installed_modes, load_mode

    for name in sorted(installed_modes()):
        try:
            mode = load_mode(name)
        except InputError as error:
            results.print(f"{name:8} BROKEN: {error}", soft_wrap=True)
            continue
        echo = "takes" if mode.takes_echo else "refuses"
        summary = (inspect.getdoc(mode) or "").partition("\n")[0]
        facts = [f"{' or '.join(mode.transceivers)} transceiver; {echo} h_echo"]
        takes = {
            "estimates": mode.takes_errors,
            "groups, masks by direction and back-off": mode.takes_mixed_lines,
        }
        if refused := [what for what, taken in takes.items() if not taken]:
            facts.append(f"refuses {', '.join(refused)}")
        if mode.limits:
            facts.append(f"limits: {mode.limits}")
        if keys := mode.Settings.__struct_fields__:
            facts.append(f"[modes.{name}]: {', '.join(keys)}")
        results.print(f"\n{'':9}".join([f"{name:8} {summary}", *facts]), soft_wrap=True)
