"""Prints what pyproject.toml requires, one a line: requirements.py [--lowest] [--build] [EXTRA...]"""

import argparse
import re
import tomllib
from pathlib import Path

PYPROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())


def of_extras(extras):
    for extra in extras:
        for requirement in PYPROJECT["project"]["optional-dependencies"][extra]:
            own = re.fullmatch(r"fdxd\[(.*)\]", requirement)
            yield from of_extras(own[1].split(",")) if own else [requirement]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--lowest", action="store_true", help="pin each to its lower bound")
    parser.add_argument("--build", action="store_true", help="add what builds the wheel")
    parser.add_argument("extras", nargs="*")
    options = parser.parse_args()
    builders = PYPROJECT["build-system"]["requires"] if options.build else []
    for requirement in [*PYPROJECT["project"]["dependencies"], *of_extras(options.extras), *builders]:
        print(requirement.replace(">=", "==") if options.lowest else requirement)
