"""Print what the tests need, each package at the lowest version that pyproject.toml allows."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def expanded(requirements: Iterable[str]) -> Iterator[str]:
    for requirement in requirements:
        if own := re.fullmatch(r"covrobust\[(.*)\]", requirement):
            for extra in own[1].split(","):
                yield from expanded(PROJECT["optional-dependencies"][extra])
        elif "!=" not in requirement:
            yield requirement


pins: dict[str, str] = {}
for requirement in expanded([*PROJECT["dependencies"], "covrobust[test]"]):
    name, version = re.fullmatch(r"([^>=]+)(?:[>=]=(.+))?", requirement).groups()
    pins.setdefault(name, f"=={version}" if version else "")
pins["cvxpy-base"] = pins["cvxpy"]  # they install the same files
print("\n".join(name + pin for name, pin in pins.items()))
