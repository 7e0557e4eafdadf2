"""Regenerate commands.md below its introduction from each command's help (`make docs`)."""

import re
from collections.abc import Iterator
from pathlib import Path

import click

from monitor.cli.group import TASKS, main

PAGE_PATH = Path(__file__).with_suffix(".md")
MARKER = "<!-- `make docs` writes the rest from the commands' own help. -->\n"
# The options that are documented once, by the command whose help text is used. A command with a
# different help text for the same flag also lists it in its own section.
SHARED_OPTIONS = {
    "replay": ("--fs", "--units", "--leads", "--baud", "--speed"),
    "analyze": ("--config", "--jobs", "--scheduler"),
    "subscribe": ("--json", "--from", "--key", "--daemon-key"),
}


def format_flags_as_code(text: str) -> str:
    return re.sub(r"(?<![\w`])--[a-z-]+", r"`\g<0>`", text)


def format_option_lines(context: click.Context) -> dict[str, str]:
    """Return a Markdown list item for each option of `context.command`, by its longest flag."""
    lines = {}
    for option in context.command.params:
        if isinstance(option, click.Option) and (help_record := option.get_help_record(context)):
            flags, description = (" ".join(text.split()) for text in help_record)
            description = re.sub(r"(; )?[\d.]*[<>]?=?x[<>]=?[\d.]+", "", description).replace(
                "[]", ""
            )
            description = format_flags_as_code(description.replace("[default: ", "[")).strip()
            line = f"- `{flags.replace('INTEGER RANGE', 'N')}`: {description}"
            lines[max(option.opts, key=len)] = line.removesuffix(": ")
    return lines


def generate_paragraphs(contexts: dict[str, click.Context]) -> Iterator[str]:
    links = {task: [f"[{name}](#{name})" for name in names] for task, names in TASKS.items()}
    yield "\n".join(f"- {task}: {', '.join(task_links)}" for task, task_links in links.items())
    lines = {name: format_option_lines(context) for name, context in contexts.items()}
    shared_lines = [lines[name][flag] for name, flags in SHARED_OPTIONS.items() for flag in flags]
    yield "## Shared options"
    yield "\n".join(shared_lines)
    for name, context in contexts.items():
        arguments = [
            part for part in context.command.collect_usage_pieces(context) if part != "[OPTIONS]"
        ]
        shared_flags = [f"[{flag}]" for flag, line in lines[name].items() if line in shared_lines]
        yield f"## {name}"
        yield "    " + " ".join(["qrsmon", name, *arguments, *shared_flags])
        yield format_flags_as_code(" ".join((context.command.help or "").replace("\b", "").split()))
        if specific_lines := [line for line in lines[name].values() if line not in shared_lines]:
            yield "\n".join(specific_lines)


def write_page() -> None:
    root = click.Context(main)
    names = main.list_commands(root)
    contexts = {name: click.Context(main.get_command(root, name)) for name in names}
    introduction = PAGE_PATH.read_text("utf-8").partition(MARKER)[0]
    PAGE_PATH.write_text(
        f"{introduction}{MARKER}\n" + "\n\n".join(generate_paragraphs(contexts)) + "\n", "utf-8"
    )


if __name__ == "__main__":
    write_page()
