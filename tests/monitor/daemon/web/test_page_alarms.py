"""How the ward page presents alarms, with a mock of the live API in place of sixty sources."""

import re
import time

import pytest
from playwright.sync_api import expect

from tests.monitor.daemon.web.pages import (
    PHONE,
    advance_clock,
    get_centre,
    load_ward,
    record_tones,
    refresh_ward,
)
from tests.processes import wait_for

BED_COUNT = 60
BED_FIELDS = {"patient": "first", "state": "monitoring", "heart_rate_bpm": 70, "quality": 1}


class MockWard:
    """Answers /api/ward for `page`. `alarms` has a list for each stream."""

    def __init__(self, page):
        self.page, self.is_reachable = page, True
        self.alarms = {f"bed{number}": [] for number in range(1, BED_COUNT + 1)}
        page.route("**/api/ward?*", self._handle_route)
        refresh_ward(page)
        expect(page.locator("#census")).to_have_text(f"{BED_COUNT} streams")

    def _handle_route(self, route):
        if not self.is_reachable:
            return route.abort()
        streams = [
            BED_FIELDS | {"stream": stream, "alarms": alarms}
            for stream, alarms in self.alarms.items()
        ]
        health = {"lag_s": 0, "storage_ok": True, "recording_ok": True}
        return route.fulfill(json={"time": time.time(), "streams": streams, **health})

    def raise_alarm(self, stream, kind, priority="high", **fields):
        alarm = {"stream": stream, "id": kind, "kind": kind, "priority": priority, "evidence": {}}
        alarm |= {"state": "raised", "active": True, "message": "", "wall_time": time.time()}
        self.alarms[stream].append(alarm | fields)
        refresh_ward(self.page)

    def get_tile(self, stream):
        return self.page.locator(".tile", has=self.page.get_by_text(stream, exact=True))

    def wait_for_tile(self, stream, headline):
        expect(self.get_tile(stream).locator(".headline")).to_have_text(headline)


@pytest.fixture
def ward(shared_page, shared_daemon):
    with load_ward(shared_page, shared_daemon.url) as page:
        yield MockWard(page)


def test_bar_names_or_counts_every_unanswered_alarm_on_every_view(ward):
    page, links = ward.page, ward.page.locator("#alarm-links a")
    page.get_by_label("Filter by name").fill("bed4")
    ward.raise_alarm("bed41", "vtach", active=False)
    ward.wait_for_tile("bed41", "!!! V-tach · ended")
    page.keyboard.press("Enter")
    expect(page.locator(":focus")).to_have_text("bed4")
    tile_box = ward.get_tile("bed4").bounding_box()
    ward.raise_alarm("bed7", "from_a_plugin")
    ward.raise_alarm("bed7", "vfib")
    ward.raise_alarm("bed8", "asystole", state="acknowledged")
    expected = ["bed7 !!! V-fib", "bed7 !!! from_a_plugin", "bed41 !!! V-tach · ended"]
    expect(links).to_have_text(expected)
    assert ward.get_tile("bed4").bounding_box() == tile_box
    assert links.first.evaluate("link => link.scrollHeight <= link.clientHeight")
    page.emulate_media(reduced_motion="no-preference")
    expect(links.last).to_have_css("animation-name", "flash")
    page.emulate_media(reduced_motion="reduce")

    page.set_viewport_size(PHONE)
    ward.raise_alarm("bed9", "st", "medium")
    more = page.get_by_role("button", name="+2 more 1 high")
    page.locator(".tile").last.scroll_into_view_if_needed()
    for item in (more, links.first, links.last):
        expect(item).to_be_in_viewport(ratio=1)
    more.click()
    page.get_by_role("link", name="bed9 !! ST change").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("bed9")
    expect(links).to_have_text(expected[:2])
    page.get_by_role("link", name="← Ward").dblclick(delay=100)  # a tile takes its position
    assert page.url.endswith("#")


def test_worst_unanswered_alarm_leads_its_tile_and_keeps_its_tone_offline(ward):
    record_tones(page := ward.page)
    ward.raise_alarm("bed5", "asystole", state="acknowledged")
    ward.raise_alarm("bed5", "no_data", "medium", evidence={"onset_time": time.time() - 125})
    ward.wait_for_tile("bed5", "!! No data")
    tile = page.locator(".tile").first
    expect(tile.locator(".others")).to_have_text("!!! Asystole · seen")
    expect(tile.locator(".message")).to_have_text(re.compile(r"come for 2 min \d+ s"))
    expect(tile.get_by_role("button")).to_have_accessible_name("Acknowledge No data on bed5")

    ward.raise_alarm("bed5", "vfib")
    ward.wait_for_tile("bed5", "!!! V-fib")
    assert page.evaluate("pitches") == []
    ward.is_reachable = False
    refresh_ward(page)
    expect(page.get_by_text("Not monitoring")).to_be_visible()
    page.get_by_role("button", name="Sound off").click()
    assert wait_for(lambda: page.evaluate("pitches"))[:5] == [880] * 5


def test_tiles_do_not_move_under_the_pointer_or_the_focus_or_out_of_view(ward):
    page = ward.page
    ward.get_tile("bed40").evaluate("tile => tile.scrollIntoView({block: 'center'})")
    page.mouse.move(*get_centre(ward.get_tile("bed40")))
    ward.get_tile("bed41").get_by_role("link").focus()
    tiles = [ward.get_tile(stream) for stream in ("bed39", "bed40", "bed41")]
    boxes = [tile.bounding_box() for tile in tiles]
    advance_clock(page, 3500)  # past the interval for which the whole grid is held
    ward.raise_alarm("bed39", "vtach")
    for number in (58, 59, 60):
        ward.raise_alarm(f"bed{number}", "vfib")
    del ward.alarms["bed40"]
    expect(page.locator(".tile .name").first).to_have_text("bed58")
    expect(ward.get_tile("bed40")).to_contain_text("The stream has ended")
    assert [tile.bounding_box() for tile in tiles] == boxes
    page.mouse.move(0, 0)
    page.evaluate("document.activeElement.blur(); scrollTo(0, 0)")
    expect(page.locator(".tile .name").nth(3)).to_have_text("bed39")
    expect(ward.get_tile("bed40")).to_have_count(0)


def test_trace_stays_up_between_blocks_of_four_seconds(ward):
    page, block_count = ward.page, 1

    def send_blocks(route):
        [request] = [w for w in route.request.post_data_json["waves"] if w["stream"] == "bed1"]
        start, end = request["after"] or 0, 1000 * block_count
        wave = {"stream": "bed1", "started": 1, "leads": ["II"], "lead_quality": [1], "beats": []}
        wave |= {"fs": 250, "source_fs": 250, "start_sample": start, "next": end}
        wave |= {"values_uv": [[0] * (end - start)], "pacing_samples": []}
        route.fulfill(json={"waves": [wave]})

    def get_cover_after(milliseconds):
        """Return the cover's text after `milliseconds` of the page's clock, and two more polls."""
        advance_clock(page, milliseconds)
        for _ in range(2):
            with page.expect_response("**/api/waves"):
                pass
        return ward.get_tile("bed1").locator(".cover").text_content()

    page.route("**/api/waves", send_blocks)
    get_cover_after(0)
    for _ in range(2):
        block_count += 1
        assert get_cover_after(0) == get_cover_after(3200) == ""
    advance_clock(page, 3000)
    expect(ward.get_tile("bed1").locator(".cover")).to_have_text("No signal is arriving")
