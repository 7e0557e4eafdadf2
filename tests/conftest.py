import os
import sys
from importlib import import_module
from pathlib import Path

import pytest

from tests.signals import read_excerpt

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The directory of real recordings."""
    directory = Path(os.environ.get("QRSMON_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (directory / "mitdb").is_dir():
        reason = f"no recordings in {directory}; point QRSMON_DATA at them"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return directory


@pytest.fixture(scope="session")
def h5py():
    """The h5py module. Its absence is a failure on Python 3.14, where the extra installs it."""
    if sys.version_info >= (3, 15):
        return pytest.importorskip("h5py", reason="h5py 3.16 has no build for Python 3.15")
    return import_module("h5py")


@pytest.fixture(scope="session")
def sinus(data):
    """Two minutes of mitdb 100, and the times of its beats."""
    return read_excerpt(data / "mitdb" / "100", 120)
