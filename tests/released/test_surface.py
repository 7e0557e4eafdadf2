"""Every name that the latest release's user docs show still exists."""

from pathlib import Path

import pytest

from tests.released.surface import list_entries


@pytest.fixture(scope="module")
def current_entries():
    return dict(list_entries())


@pytest.fixture(params=Path(__file__).parent.glob("*/surface.txt"), ids=lambda p: p.parent.name)
def released_entries(request):
    return set(request.param.read_text().splitlines())


def test_every_documented_name_exists(released_entries, current_entries):
    missing = released_entries - current_entries.keys()
    assert sorted(entry for entry in missing if not entry.startswith("required ")) == []


def test_no_documented_call_has_a_new_required_parameter(released_entries, current_entries):
    added = current_entries.keys() - released_entries
    required = [entry.split() for entry in added if entry.startswith("required ")]
    assert [words for words in required if f"python {words[1]}" in released_entries] == []


@pytest.mark.parametrize(
    ("entry", "is_documented"),
    [
        ("python Control.history takes since", True),
        ("python Analyzer.lead_quality", False),
        ("event beat.previous.label", True),
        ("response status.uptime_s", False),
        ("route GET /metrics", True),
        ("route HEAD /metrics", False),
    ],
)
def test_entries_are_classified_by_the_user_docs(current_entries, entry, is_documented):
    assert current_entries[entry] is is_documented
