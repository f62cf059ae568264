import importlib
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ("solvers", "pipeline", "workflows")


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [init.parent for layer in LAYERS for init in (ROOT / layer).rglob("__init__.py")]
    assert set(listed) == {".".join(["unspeckle", *f.relative_to(ROOT).parts]) for f in folders}


@pytest.mark.parametrize("layer", LAYERS)
def test_every_public_name_has_a_docstring(layer):
    package = importlib.import_module(f"unspeckle.{layer}")
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []
