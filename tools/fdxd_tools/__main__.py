"""`python -m fdxd_tools` is the `fdxd` command."""

from fdxd_tools.cli import main

main(prog_name="fdxd")
