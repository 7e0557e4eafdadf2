"""The ward page acts on, and shows, only the patient and the limits that the user sees."""

import re

import numpy as np
from playwright.sync_api import expect

from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
)
from tests.monitor.daemon.web.pages import get_centre, refresh_ward


def open_stream_page(page, stream):
    page.evaluate("stream => { location.hash = new URLSearchParams({ stream }); }", stream)


def open_limits(page):
    page.get_by_role("button", name="Limits", exact=True).click()
    expect(page.get_by_role("dialog")).to_be_visible()


def test_repeated_clicks_acknowledge_one_patient(page, sender, control, bed):
    for suffix, episode_count in (("a", 2), ("b", 1)):
        with sender.open(bed + suffix, FS, LEADS) as stream:
            stream.send(make_asystole_signal(episode_count))
    refresh_ward(page)
    headlines = page.locator(".tile .headline")
    expect(headlines).to_have_text(["!!! Asystole ×2 · ended", "!!! Asystole · ended"])
    first_time = filter_by(control.history(f"{bed}a"), state="raised")[0].wall_time
    clock_time = page.evaluate("t => new Date(t * 1000).toLocaleTimeString('en-GB')", first_time)
    expect(page.locator(".tile .onset").first).to_contain_text(clock_time)
    button = page.locator(".tile .acknowledge").first
    expect(button).to_be_enabled()
    page.mouse.dblclick(*(position := get_centre(button)))
    expect(headlines).to_have_text(["", "!!! Asystole · ended"])
    page.mouse.click(*position)
    assert f"{bed}b" not in page.url
    assert [alarm.stream for alarm in control.acknowledge(f"{bed}b")] == [f"{bed}b"]


def test_dialogs_that_outlast_a_discharge_change_nothing(page, sender, control, bed):
    sender.open(bed, FS, LEADS).close()  # so that the bed is not in /api/ward
    open_stream_page(page, bed)
    open_limits(page)
    page.get_by_label("Bradycardia, bpm").fill("45")
    control.discharge(bed)
    page.get_by_role("button", name="Apply").click()
    expect(page.locator(".refusal")).to_contain_text("earlier patient")
    page.get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Discharge", exact=True).click()
    control.discharge(bed)
    page.get_by_role("button", name="Start a new patient").click()
    expect(page.locator("#failure")).to_contain_text("earlier patient")
    assert [change.status for change in control.changes(bed)] == ["discharged"] * 2

    open_stream_page(page, "no such stream")
    expect(page.locator(".ecg .cover")).to_have_text("There is no stream with this id")
    expect(page.locator(".actions button:enabled")).to_have_count(0)


def test_limits_form_applies_exactly_what_it_shows(page, sender, control, bed):
    sender.open(bed, FS, LEADS)
    control.set_limits(bed, brady_bpm=45, st_mv=0.2)
    open_stream_page(page, bed)
    open_limits(page)
    tachy, refusal = page.get_by_label("Tachycardia, bpm"), page.locator(".refusal")
    page.locator('[name="profile"]').select_option("exercise")
    expect(tachy).to_have_value("200")
    tachy.fill("120")
    more, hidden_field = page.get_by_text("More", exact=True), page.get_by_label("noise_s")
    more.click()
    for value, message in (
        ("", "must be a number"),
        ("99", "must be a whole number from .* to 60"),
    ):
        hidden_field.fill(value)
        more.click()
        tachy.press("Enter")
        expect(refusal).to_contain_text(re.compile(f"“noise_s”.* {message}"))
        expect(hidden_field).to_be_in_viewport()
    hidden_field.fill("5")
    control.set_limits(bed, pause_s=3, tachy_bpm=130)  # another user
    expect(page.get_by_label("Pause, s")).to_have_value("3")
    shown = page.locator('.fields [type="number"]').evaluate_all(
        "fields => Object.fromEntries(fields.map((field) => [field.name, field.valueAsNumber]))"
    )
    tachy.press("Enter")
    expect(tachy).to_be_hidden()
    limits = control.set_limits(bed)
    assert shown == {name: limits.in_force[name] for name in shown}
    assert limits.own == {"profile": "exercise", "tachy_bpm": 120, "st_mv": 0.2, "pause_s": 3}


def test_recording_has_its_own_marks_and_names_an_earlier_patient(page, sender, control, bed):
    name = f"recorded {bed}"
    with sender.open(name, FS, LEADS) as stream:
        stream.send(make_asystole_signal(episode_count=1))
    open_stream_page(page, name)
    review, canvas = page.locator(".review"), page.get_by_role("img", name="The recorded ECG")
    row = page.locator(".history li", has_text="Asystole")
    row.get_by_role("button", name="Recording").click()
    expect(review).to_be_visible()
    control.discharge(name)
    # Its timeline overlaps the first one's, and has an alarm at nearly the same time.
    pause = np.vstack([make_sinus(20), make_flatline(2.4), make_sinus(30)])
    sender.open(name, FS, LEADS).send(pause)
    refresh_ward(page)
    expect(review).to_be_hidden()
    expect(row.locator(".owner")).to_have_text("Earlier patient")
    expect(row.locator("time")).to_contain_text("record 0:00:24")
    row.get_by_role("button", name="Recording").click()
    expect(review.locator(".owner")).to_have_text("Earlier patient")
    expect(canvas).to_have_accessible_description("Asystole 0:00:24")
    expect(review.locator("time")).to_have_text("record 0:00:16")

    page.locator("#stream .segments a").click()
    expect(page.locator(".heading .owner")).to_have_text("Earlier patient")
    expect(page.locator(".history .chip")).to_have_text(["!!! Asystole"])
