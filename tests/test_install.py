"""An installed qrsmon runs its demo outside the checkout.

The new virtual environments use this one's site-packages, so that nothing is downloaded.
"""

import ast
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from kernels.core.jit import hash_source
from tests.processes import COMPILE_TIMEOUT_S, ROOT

PACKAGES = ("kernels", "monitor", "replay")
OFFLINE_PIP_OPTIONS = ("--no-deps", "--no-index", "--no-build-isolation", "--quiet")
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run_command(*command, cwd):
    options = {
        "capture_output": True,
        "text": True,
        "timeout": COMPILE_TIMEOUT_S,
        "env": ENVIRONMENT,
    }
    result = subprocess.run(list(map(str, command)), cwd=cwd, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def list_package_files(directory):
    paths = (path for package in PACKAGES for path in (directory / package).rglob("*.*"))
    return {path.relative_to(directory) for path in paths if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheel")
    run_command(sys.executable, "-m", "pip", "wheel", *OFFLINE_PIP_OPTIONS, ROOT, cwd=directory)
    return next(directory.glob("qrsmon-*.whl"))


def install_in_new_venv(directory, *requirements):
    """Install `requirements` in order in a new venv in `directory`; return its site-packages."""
    venv.create(directory / "venv", symlinks=True)
    site_packages = next(directory.glob("venv/lib/python*/site-packages"))
    (site_packages / "parent.pth").write_text(sysconfig.get_path("purelib"))
    pip = (directory / "venv/bin/python", "-m", "pip", "install", *OFFLINE_PIP_OPTIONS)
    for requirement in requirements:
        run_command(*pip, "--ignore-installed", "--no-compile", requirement, cwd=directory)
    return site_packages


def build_conflicting_wheel(directory):
    """Return the path of a stub wheel for the unrelated project that is also named `kernels`."""
    path = directory / "kernels-1-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr("kernels/__init__.py", "from kernels.utils import IS_STUB")
        wheel.writestr("kernels/utils.py", "IS_STUB = True")
        dist_info = "kernels-1.dist-info"
        wheel.writestr(f"{dist_info}/METADATA", "Metadata-Version: 2.1\nName: kernels\nVersion: 1")
        wheel.writestr(f"{dist_info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr(f"{dist_info}/RECORD", "")
    return path


COEXISTENCE_SCRIPT = """
import pathlib, kernels, monitor, qrsmon
from kernels import pipeline
from kernels.core.jit import hash_source
assert kernels.IS_STUB
assert qrsmon.__all__ == monitor.__all__ and qrsmon.Analyzer is monitor.Analyzer
print(hash_source(pathlib.Path(pipeline.__file__)))
"""


@pytest.mark.parametrize("order", [1, -1])
def test_install_coexists_with_another_package_named_kernels(order, wheel, tmp_path):
    install_in_new_venv(tmp_path, *[wheel, build_conflicting_wheel(tmp_path)][::order])
    cache_key = run_command(tmp_path / "venv/bin/python", "-c", COEXISTENCE_SCRIPT, cwd=tmp_path)
    assert cache_key.strip() == hash_source(ROOT / "kernels" / "pipeline.py")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_install(source, wheel, tmp_path):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    site_packages = install_in_new_venv(
        tmp_path, wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    )
    if source == "wheel":
        config = {"monitor" / path.relative_to(ROOT) for path in (ROOT / "config").rglob("*.*")}
        excluded = {Path("kernels/__init__.py"), Path("monitor/public_name.py")}
        assert list_package_files(site_packages) == list_package_files(ROOT) - excluded | config

    ports = ("--http=127.0.0.1:0", "--ingest=tcp://127.0.0.1:0", "--events=tcp://127.0.0.1:0")
    demo = (tmp_path / "venv/bin/qrsmon", "demo", "--speed", "max", *ports)
    output = run_command(*demo, "synthetic:vtach", cwd=tmp_path)
    assert "ALARM  vtach" in output
    run_command(tmp_path / "venv/bin/qrsmon", "init", "site", cwd=tmp_path)
    assert (tmp_path / "site/prometheus/rules.yml").is_file()


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = [*project["dependencies"], "distributed"]
    lines += [line for extra in ("formats", "lsl", "mne") for line in extras[extra]]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in lines}
    imported = set()
    for path in (path for path in list_package_files(ROOT) if path.suffix == ".py"):
        for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    distributions_by_module = packages_distributions()
    libraries = imported - {*sys.stdlib_module_names, *PACKAGES}
    required = {
        distributions_by_module.get(name, [name])[0].lower().replace("-", "_") for name in libraries
    }
    assert required <= declared
