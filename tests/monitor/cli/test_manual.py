"""docs/commands.md lists every option of every command."""

import pytest

from monitor.cli import main
from tests.processes import ROOT


@pytest.mark.parametrize("name", main.list_commands(None))
def test_every_option_is_in_the_manual(name):
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    section = page.partition(f"\n## {name}\n")[2].partition("\n## ")[0]
    options = [
        parameter
        for parameter in main.get_command(None, name).params
        if parameter.opts[0][0] == "-"
    ]
    flags = [max(option.opts, key=len) for option in options if not option.hidden]
    assert section and not [flag for flag in flags if flag not in section], "run `make docs`"
