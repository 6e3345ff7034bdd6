"""The package's folders import one way, and every released import path still works."""

import ast
import importlib.util
import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import tsallis_vimpc
from tsallis_vimpc import systems
from tsallis_vimpc.systems import classic

PACKAGE = Path(tsallis_vimpc.__file__).parent
RELEASED = json.loads((Path(__file__).parent / "released/names_1.json").read_text())["modules"]
LAYERS = [
    ["theory"],
    ["control"],
    ["compiler"],
    ["physics", "native"],
    ["engines"],
    ["systems", "compat"],
    ["tasks"],
    ["viewing"],
    ["experiments"],
]


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_module_has_its_released_names(module):
    found = importlib.import_module(module)
    assert [name for name in RELEASED[module] if not hasattr(found, name)] == []


def test_old_paths_work_in_a_new_process_however_they_are_spelled():
    script = """
import tsallis_vimpc
assert tsallis_vimpc.control.gaussian.Gaussian is tsallis_vimpc.Gaussian
from tsallis_vimpc.experiments import style
import tsallis_vimpc.engines.kernel as old, tsallis_vimpc.engines.compiler.kernel as new
assert old is new and style.COLOURS
from tsallis_vimpc.engines.compiler.watch.live import CompileWarning
assert tsallis_vimpc.experiments.viewing.film.Film is tsallis_vimpc.viewing.film.Film
from tsallis_vimpc.control.system import *
from tsallis_vimpc.control.policy import PolicySettings
assert isinstance(tsallis_vimpc.Stein(), PolicySettings) and Spaces(2, 1).state_dim == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert pickle.loads(b"ctsallis_vimpc.control.stein\nStein\n.") is tsallis_vimpc.Stein
    with pytest.raises(ImportError):
        from tsallis_vimpc.control import stien  # noqa: F401


def test_the_package_and_its_command_line_import_nothing_slow():
    script = "import sys, tsallis_vimpc.experiments.cli; assert not {'roma', 'torch._dynamo'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def imported_by(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package)


def test_imports_run_from_a_higher_folder_to_a_lower_one():
    level = {folder: number for number, layer in enumerate(LAYERS) for folder in layer}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*level, "released"}
    for folder in level:
        banned = tuple(f"tsallis_vimpc.{other}" for other in level if level[other] >= level[folder] and other != folder)
        for path in (PACKAGE / folder).rglob("*.py"):
            assert [name for name in imported_by(path) if name.startswith(banned)] == [], path


def test_every_public_class_names_its_arguments():
    for module in (tsallis_vimpc, systems, classic):
        for thing in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(thing) and not issubclass(
                thing, Exception | tsallis_vimpc.Cost
            ):  # its keywords name terms
                kinds = [parameter.kind for parameter in inspect.signature(thing).parameters.values()]
                assert inspect.Parameter.VAR_KEYWORD not in kinds, thing
