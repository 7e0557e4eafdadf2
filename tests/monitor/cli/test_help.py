import pkgutil
from importlib import import_module

from click.testing import CliRunner

from monitor import cli


def test_every_module_with_a_command_is_listed_once():
    modules = [module.name for module in pkgutil.iter_modules(cli.__path__)]
    commands = [
        name for name in modules if hasattr(import_module(f"monitor.cli.{name}"), "command")
    ]
    assert sorted(cli.main.list_commands(None)) == sorted(commands)


def test_help_lists_first_steps_first_and_is_not_truncated():
    text = CliRunner().invoke(cli.main, ["--help"]).stdout.partition("Options:")[2]
    assert text.index("First steps:") < text.index("  demo ") < text.index("Answer alarms:")
    assert "..." not in text
