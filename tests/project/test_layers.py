"""The compiled modules keep the order of the layers too. import-linter reads only Python."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
CONTRACT = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
DEPTHS = {
    name: depth
    for depth, layer in enumerate(CONTRACT["contracts"][0]["layers"])
    for name in re.findall(r"\w+", layer)
}


def test_compiled_modules_use_only_their_own_layer_and_those_below():
    package, edges = ROOT / "kerdock", set()
    for path in [*package.glob("*.p[xy][dx]"), *package.glob("_*/*.p[xy][dx]")]:
        user = path.relative_to(package).parts[0].partition(".")[0]
        names = re.findall(r"(?m)^from kerdock(?:\.| c?import )(\w+)", path.read_text())
        edges |= {(user, name) for name in names if name != user}
    assert ("_search", "_core") in edges
    assert [(user, used) for user, used in edges if DEPTHS[used] <= DEPTHS[user]] == []
