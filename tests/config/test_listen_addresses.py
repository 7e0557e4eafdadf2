"""Every server that we tell users to start must listen on loopback only."""

import re

import pytest

from tests.processes import ROOT

PATTERNS = "*.md", "docs/**/*.md", "docs/examples/*.py", "config/**/*.*", "monitor/cli/*.py"
WEB_FLAG = r"--web\.listen-address=127\.0\.0\.1:\d+"
# By default, each of these listens on all interfaces.
REQUIRED_FLAGS = {
    r"\bprometheus +--": [WEB_FLAG],
    r"\balertmanager +--": [WEB_FLAG, r"--cluster\.listen-address=(\s|$)"],
    r"-m http\.server\b": [r"(--bind|-b) 127\.0\.0\.1"],
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_documented_servers_listen_on_loopback(pattern):
    paths = list(ROOT.glob(pattern))
    exposed = [
        f"{path.relative_to(ROOT)}: {line}"
        for path in paths
        for line in path.read_text().replace("\\\n", " ").splitlines()
        for command, flags in REQUIRED_FLAGS.items()
        if re.search(command, line) and not all(re.search(flag, line) for flag in flags)
    ]
    assert paths and not exposed
