"""An old or mixed MuJoCo is named with its repair, and our extras and workflows are what they must be for that."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from tsallis_vimpc import MuJoCoSystem
from tsallis_vimpc.control.installation import check_mujoco

ROOT = Path(__file__).parents[2]
LOST_LIBRARY = "raise OSError('libmujoco.so.3.3.7: cannot open shared object file')"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a made-up `mujoco` package, and made-up records of distributions, in front of the real ones."""

    def installed(source, **versions):
        (tmp_path / "mujoco").mkdir()
        (tmp_path / "mujoco/__init__.py").write_text(source)
        for name, version in versions.items():
            (folder := tmp_path / f"{name}-{version}.dist-info").mkdir()
            (folder / "METADATA").write_text(f"Name: {name.replace('_', '-')}\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setitem(sys.modules, "mujoco", None)  # so that the real entry, or its absence, is put back
        del sys.modules["mujoco"]
        check_mujoco.cache_clear()

    yield installed
    check_mujoco.cache_clear()


@pytest.mark.parametrize(
    ("source", "versions", "fault"),
    [
        (LOST_LIBRARY, {"mujoco": "3.3.7", "mujoco_core": "4.2.0"}, "mujoco 3.3.7 and mujoco-core 4.2.0 are both"),
        ("__version__ = '3.3.7'", {"mujoco": "3.3.7", "mujoco_core": "4.2.0"}, "are both installed"),
        ("", {}, "is incomplete"),
    ],
)
def test_a_faulty_mujoco_gives_the_repair(install, source, versions, fault):
    install(source, **versions)
    with pytest.raises(ImportError, match=f"(?s){fault}.*pip uninstall -y mujoco mujoco-core"):
        MuJoCoSystem("<mujoco/>", lambda x, u: x[:, 0])


def test_another_failure_is_passed_on(install):
    install(LOST_LIBRARY, mujoco="4.2.0")
    with pytest.raises(OSError, match="cannot open"):
        check_mujoco()


def test_only_the_warp_extra_makes_pip_replace_an_installed_mujoco():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for name in extras.keys() - {"warp", "bench"}:
        assert {each for each in extras[name] if each.startswith("mujoco")} <= {"mujoco"}, name
    assert "mujoco>=4.2" in extras["warp"]  # Its own `import mujoco` gives the repair.


def test_the_workflows_use_the_same_script_and_no_action_on_node_20():
    first_on_node_24 = {"checkout": 5, "setup-python": 6, "upload-pages-artifact": 5, "deploy-pages": 5}
    first_on_node_24["upload-artifact"] = 6
    text = "".join(path.read_text() for path in ROOT.glob(".github/workflows/*.yml"))
    assert "run: .ci/run" in text and "apt-get" not in text
    for action, version in re.findall(r"uses: actions/(\S+)@v(\d+)", text):
        assert int(version) >= first_on_node_24[action], action
