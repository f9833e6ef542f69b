"""The wheel, as a user gets it: installed away from the checkout."""

import os
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]
WEIGHTS = "echocancel/room/suppressor/weights.npz"
RECIPE = "echocancel/room/suppressor/weights.json"
# Permission bits do not stop root, so the writes themselves are refused as well.
READ_ONLY_DEMO = """
import os, sys
from importlib.metadata import Distribution

site = sys.argv[1]

def refuse_writes(event, args):
    opens = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
    if (opens or event == "os.mkdir") and str(args[0]).startswith(site):
        raise PermissionError(13, "Permission denied", args[0])

sys.addaudithook(refuse_writes)
sys.path.insert(0, site)
(wheel,) = Distribution.discover(name="echocancel", path=[site])
main = wheel.entry_points["echocancel"].load()
assert sys.modules["echocancel"].__file__.startswith(site)
sys.exit(main(["demo", "--out", "demo"]))
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source archive, as pip would build it."""
    folder = tmp_path_factory.mktemp("dist")
    (archive,) = SdistBuilder(str(ROOT)).build(directory=str(folder))
    with tarfile.open(archive) as sources:
        sources.extractall(folder / "sources", filter="data")
    (project,) = (folder / "sources").iterdir()
    builder = WheelBuilder(str(project))
    (path,) = builder.build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(path) as opened:
        yield opened


def test_wheel_holds_the_code_the_samples_and_py_typed(wheel):
    modules = {
        path.relative_to(ROOT).as_posix() for path in ROOT.glob("echocancel/**/*.py")
    }
    samples = {f"echocancel/samples/{path.name}" for path in ROOT.glob("samples/*")}
    shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert samples
    assert shipped == modules | samples | {"echocancel/py.typed", WEIGHTS, RECIPE}
    assert wheel.getinfo(WEIGHTS).file_size < 1e6
    assert sum(wheel.getinfo(name).file_size for name in samples) < 3e6


def test_demo_runs_from_a_read_only_install(wheel, tmp_path):
    site, home = tmp_path / "site", tmp_path / "home"
    wheel.extractall(site)
    home.mkdir()
    installed = set(site.rglob("*"))
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("NUMBA_", "XDG_"))
    } | {"HOME": str(home)}
    for path in installed:
        path.chmod(0o555)
    try:
        demo = subprocess.run(
            [sys.executable, "-c", READ_ONLY_DEMO, site],
            cwd=home,
            env=environment,
            capture_output=True,
            text=True,
        )
    finally:
        for path in installed:
            path.chmod(0o755)
    assert demo.returncode == 0, demo.stderr
    assert "compiling" in demo.stderr
    assert "plain RLS" in demo.stdout
    assert {path.suffix for path in (home / "demo").iterdir()} == {".wav", ".png"}
    assert set(site.rglob("*")) == installed
    if os.name == "posix":
        assert list(home.rglob("*.nbc")), "the compiled kernels were not cached"
