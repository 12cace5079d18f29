import shutil
import subprocess

import pytest

from helpers import ENVIRONMENT, ROOT, python

PIP = ["-m", "pip", "--disable-pip-version-check", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_installs_and_runs_outside_the_checkout(tmp_path, source):
    tree, site = tmp_path / "tree", tmp_path / "site"
    for folder in ("hybridflow", "backends", "cases"):
        shutil.copytree(ROOT / folder, tree / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, tree)
    if source == "wheel":
        assert python(*PIP, "wheel", *OFFLINE, tree, cwd=tmp_path).returncode == 0
        (package,) = tmp_path.glob("hybridflow-*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "tree"]):
            subprocess.run(["git", *command], cwd=tree, check=True, capture_output=True)
        package = f"git+{tree.as_uri()}"
    done = python(*PIP, "install", *OFFLINE, "--target", site, package, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "hybridflow"}

    installed = ENVIRONMENT | {"PYTHONPATH": str(site)}
    script = f"""
import runpy
from hybridflow import backends, cases
assert all(part.__file__.startswith({str(site)!r}) for part in (backends, cases))
runpy.run_path({str(site / "bin" / "hybridflow")!r}, run_name="__main__")
"""
    done = python("-c", script, "check", "heat", cwd=tmp_path, env=installed)
    assert done.returncode == 0 and "one-step error" in done.stdout
