"""The ward page in a real Chromium, against real daemons."""

import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.bench_signals import make_beat_times, make_pulses
from monitor.analysis.alarms import KINDS
from replay.records import open_record
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    make_asystole_signal,
    make_fading_sinus,
    make_flatline,
    make_sinus,
    receive_until,
)
from tests.monitor.daemon.web.pages import (
    MEASURE_TRACE,
    PHONE,
    advance_clock,
    create_page,
    load_ward,
)
from tests.processes import Daemon, spawn_qrsmon, wait_for


def spawn_replay(record, daemon, stream, *options):
    return spawn_qrsmon("replay", record, "--to", daemon.ingest, "--stream", stream, *options)


def wait_for_moving_trace(canvas):
    """Wait until `canvas` is visible, shows more than a flat line, and changes."""
    expect(canvas).to_be_visible()
    wait_for(lambda: canvas.evaluate(MEASURE_TRACE)[0] > 20, description="a trace")
    before = canvas.evaluate(MEASURE_TRACE)
    wait_for(lambda: canvas.evaluate(MEASURE_TRACE) != before, description="the trace to move")


def test_a_record_is_drawn_and_its_alarm_acknowledged(page, shared_daemon, subscriber, bed, data):
    with spawn_replay(data / "mitdb/119", shared_daemon, bed, "--speed", 6):
        wait_for_moving_trace(page.locator(".tile canvas"))
        expect(page.locator(".tile .lead")).to_have_text("MLII")
        expect(page.locator(".tile .rate")).to_have_text(re.compile(r"^[4-9]\d$"))
        expect(page.locator(".tile .headline")).to_have_text(re.compile("geminy|PVCs"))
        page.get_by_role("button", name="Acknowledge").click()
        assert receive_until(subscriber, state="acknowledged")[-1].priority == "low"


def test_tiles_are_sorted_by_severity_and_operable_by_keyboard(page, sender, subscriber, bed):
    for suffix in ("-10", "-9"):
        sender.open(bed + suffix, FS, LEADS).send(make_sinus(8))
    names = page.locator(".tile .name")
    expect(names).to_have_text([f"{bed}-9", f"{bed}-10"])
    sender.open(f"{bed}-99", FS, LEADS).send(make_asystole_signal(episode_count=1))
    sender.open(bed, FS, LEADS).send(np.vstack([make_sinus(20), make_flatline(10)]))
    expect(names).to_have_text([bed, f"{bed}-99", f"{bed}-9", f"{bed}-10"])
    headlines = page.locator(".tile .headline")
    expect(headlines).to_have_text(["!!! Asystole", "!!! Asystole · ended", "", ""])
    expect(page.locator(".tile header").first).to_have_css("background-color", "rgb(217, 26, 36)")
    expect(page.locator(".tile .rate").first).to_have_text("0")

    for key in ("Enter", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("heading", level=1)).to_have_text(f"{bed}-99")
    page.keyboard.press("Escape")
    expect(names.nth(1)).to_be_focused()
    for key in ("ArrowLeft", "Tab"):
        page.keyboard.press(key)
    expect(page.locator(".acknowledge:focus")).to_be_enabled()
    page.keyboard.press("Enter")
    assert receive_until(subscriber, state="acknowledged")[-1].kind == "asystole"
    expect(headlines).to_have_text(["!!! Asystole · seen", "!!! Asystole · ended", "", ""])
    expect(names.first).to_be_focused()


def test_one_stream_has_its_charts_strips_and_actions(page, sender, subscriber, bed):
    stream = sender.open(bed, FS, LEADS)
    stream.send(np.vstack([make_asystole_signal(episode_count=1), make_sinus(60)]))
    page.locator("#tiles").get_by_role("link", name=bed).click()
    for name, series in {"T²": 2, "SPE": 2, "QRS": 3, "Score trends": 3, "Drift": 3}.items():
        drawn = page.get_by_role("region", name=name, exact=True).locator('.series[d^="M"]')
        expect(drawn).to_have_count(series)
    expect(page.get_by_role("region", name="Scores and contributions")).to_contain_text("No fault")
    expect(page.locator(".history [open] summary")).to_contain_text("Asystole")
    expect(page.locator(".history [open] .strip canvas")).to_have_count(2)

    canvas = page.locator(".ecg canvas").first
    wait_for(
        lambda: stream.send(make_sinus(0.8)) or page.wait_for_timeout(200) or canvas.is_visible()
    )
    expect(page.locator(".ecg .lead")).to_have_text(["II  10 mm/mV", "V1  10 mm/mV"])
    # From the R peak to the S trough is about 1.3 mV, at 10 mm/mV and 4 px/mm.
    assert canvas.evaluate(MEASURE_TRACE)[0] == pytest.approx(52, abs=8)
    advance_clock(page, 5000)
    expect(page.locator(".ecg .cover")).to_have_text("No signal is arriving")
    expect(canvas).to_be_hidden()

    page.get_by_role("button", name="Silence 2 min").click()
    expect(page.locator("#stream .silence")).to_have_text("silenced 2:00")
    page.get_by_role("button", name="End silence").click()
    receive_until(subscriber, state="unsilenced")
    page.get_by_role("button", name="Acknowledge").click()
    receive_until(subscriber, state="acknowledged")
    page.get_by_role("button", name="Relearn").click()
    page.get_by_role("button", name="Learn anew").click()
    assert receive_until(subscriber, status="relearning")[-1].detail["reason"] == "requested"


def test_names_stay_text_and_fit_a_phone(page, sender, bed):
    name, lead = f"<img src=x onerror=alert(1)> &amp; #?%20+\"' {bed}", "<b>lead" + "W" * 100
    page.set_viewport_size(PHONE)
    leads = [lead, *(f"V{number}" for number in range(1, 8))]
    sender.open(name, FS, leads).send(np.tile(make_asystole_signal(episode_count=1), 4))
    fits = "document.documentElement.scrollWidth <= innerWidth"
    expect(page.locator(".tile .lead")).to_have_text(lead)
    expect(page.locator(".tile .acknowledge")).to_be_in_viewport(ratio=1)
    assert page.evaluate(fits)
    page.locator("#tiles").get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(page.locator(".strip .lead").first).to_contain_text(lead)
    expect(page.get_by_label("Lead of the QRS")).to_contain_text(lead)
    # Also the labels of the leads that are scrolled out of the strip stay on their own rows.
    assert page.locator(".strip .paper").evaluate_all("""papers => papers.every((paper) =>
      paper.lastChild.getBoundingClientRect().top >= paper.getBoundingClientRect().top + 80)""")
    assert page.locator("main img, main b").count() == 0
    assert page.evaluate(fits)


def test_only_visible_tiles_request_waves(page, sender, bed):
    for number in range(500):
        sender.open(f"{bed}-{number}", FS, LEADS, wait=False).send(make_sinus(1))
    expect(page.locator(".tile")).to_have_count(500)

    def capture_requested_streams():
        with page.expect_request("**/api/waves") as request:
            pass
        waves = request.value.post_data_json["waves"]
        return [int(wave["stream"].removeprefix(f"{bed}-")) for wave in waves]

    assert 0 < max(capture_requested_streams()) < 20
    page.locator(".tile").last.scroll_into_view_if_needed()
    assert len(wait_for(lambda: 499 in (numbers := capture_requested_streams()) and numbers)) < 20


def test_hung_or_killed_daemon_is_shown_and_reconnected(browser, tmp_path):
    token = "a-token-for-the-tests"
    (tmp_path / "token").write_text(token)
    login = {"http_credentials": {"username": "nurse", "password": token}}
    with (
        Daemon(tmp_path, '[security]\nhttp_token_file = "token"') as daemon,
        create_page(browser, **login) as page,
        load_ward(page, daemon.url),
    ):
        canvas, banner = page.locator(".tile canvas"), page.get_by_text("Not monitoring")

        def expect_disconnected_state():
            expect(banner).to_be_visible()
            expect(canvas).to_be_hidden()
            expect(page.locator(".tile .rate")).to_have_text("– –")
            expect(page).to_have_title(re.compile("NO CONNECTION"))

        expect(page.get_by_text("No streams yet")).to_be_visible()
        with spawn_replay("synthetic:sinus", daemon, "bed", "--loop") as source:
            wait_for_moving_trace(canvas)
            daemon.process.send_signal(signal.SIGSTOP)
            expect_disconnected_state()
            daemon.process.send_signal(signal.SIGCONT)
            expect(banner).to_be_hidden()
            daemon.kill()
            expect_disconnected_state()
            daemon.start()
            wait_for_moving_trace(canvas)
            expect(banner).to_be_hidden()
            daemon.stop()
            source.kill()
        expect_disconnected_state()
        daemon.start()
        expect(banner).to_be_hidden()
        # The checkpoint has a heart rate and 16 s of signal, but neither is current.
        assert page.locator(".tile .vitals").inner_text().split()[-4:] == ["–", "–", "no", "signal"]
        waves = page.request.post(f"{daemon.url}/api/waves", data={"waves": [{"stream": "bed"}]})
        assert not any(waves.json()["waves"][0]["values_uv"])
        expect(page.locator(".tile .headline")).to_have_text("!! No data")
        expect(canvas).to_be_hidden()
        page.locator(".tile .name").click()
        page.get_by_role("button", name="Silence 2 min").click()
        expect(page.locator("#stream .silence")).to_have_text(re.compile(r"silenced 1:[0-5]\d"))


def test_ids_that_differ_in_spaces_look_different(page, sender, bed):
    for name in (f"{bed} 1", f"{bed}  1", f" {bed} 1", f"{bed} 1 "):
        sender.open(name, FS, LEADS)
    expect(page.locator(".tile .name")).to_have_count(4)
    names = set(page.locator(".tile .name").all_inner_texts())
    assert names == {f"{bed} 1", f"{bed}␣␣1", f"␣{bed} 1", f"{bed} 1␣"}


def test_a_bed_is_changed_and_discharged_on_its_page(page, sender, control, bed):
    stream = sender.open(bed, FS, LEADS)
    stream.send(make_asystole_signal(episode_count=1))
    expect(page.locator(".tile .limits")).to_have_text("50–120")
    page.locator("#tiles").get_by_role("link", name=bed).click()
    page.get_by_role("button", name="Limits", exact=True).click()
    page.get_by_label("Bradycardia, bpm").fill("130")
    page.keyboard.press("Enter")
    expect(page.locator(".refusal")).to_contain_text("must not be above “Tachycardia, bpm”")
    page.get_by_label("Bradycardia, bpm").fill("45")
    page.get_by_text("More", exact=True).click()
    assert set(page.locator(".kinds input").evaluate_all("all => all.map(e => e.value)")) == {
        name for name, kind in KINDS.items() if kind.can_disable
    }
    page.get_by_label("Irregular", exact=True).uncheck()
    page.get_by_role("button", name="Apply").click()
    expect(page.locator(".numbers .limits")).to_have_text("45–120*")
    assert control.set_limits(bed).own == {"brady_bpm": 45, "disabled": ["irregular"]}

    for button_name, alarms in (("Cancel", 1), ("Start a new patient", 0)):
        page.get_by_role("button", name="Discharge", exact=True).click()
        page.get_by_role("button", name=button_name).click()
        expect(page.locator(".alarms li")).to_have_count(alarms)
    assert [change.status for change in control.changes(bed)] == ["limits_changed", "discharged"]
    expect(page.locator(".numbers .limits")).to_have_text("50–120")
    expect(page.locator(".history li").first).to_contain_text("Discharged, and a new patient")
    page.get_by_role("button", name="Discharged at").click()
    expect(page.get_by_text("This stream is not being recorded")).to_be_visible()
    stream.close()
    expect(page.locator(".unrecorded")).to_be_visible()


def test_disabled_alarm_is_shown_as_off(page, sender, control, bed):
    stream = sender.open(bed, FS, LEADS)
    page.locator("#tiles").get_by_role("link", name=bed).click()
    page.get_by_role("button", name="Limits", exact=True).click()
    page.get_by_text("More", exact=True).click()
    warning = page.locator(".kinds label", has_text="Bradycardia").get_by_text("no high-priority")
    expect(warning).to_be_hidden()
    page.get_by_role("checkbox", name="Bradycardia").uncheck()
    expect(warning).to_be_visible()
    page.get_by_role("button", name="Apply").click()
    wait_for(lambda: control.changes(bed))
    stream.send(np.vstack([make_sinus(0.8), make_flatline(0.8)] * 20))
    page.get_by_role("link", name="← Ward").click()
    expect(page.locator(".tile .rate")).to_have_text(re.compile("3[78]"))
    expect(page.locator(".tile .limits")).to_have_text("off–120*")
    expect(page.locator(".tile .off")).to_have_text("Off: Bradycardia")
    expect(page.locator(".tile .rate")).to_have_css("color", "rgb(230, 237, 243)")


def test_discharged_patient_moves_to_the_ended_list(page, sender, control, bed):
    name = f"recorded {bed}"
    stream = sender.open(name, FS, LEADS)
    stream.send(np.vstack([make_asystole_signal(episode_count=1), make_sinus(200)]))
    page.locator("#tiles").get_by_role("link", name=name).click()
    qtc, strips = page.get_by_label("QTc trend"), page.locator(".history [open] .strip canvas")
    expect(qtc).to_contain_text(re.compile(r"Fridericia \d{3}"))
    wait_for(lambda: strips.first.evaluate(MEASURE_TRACE)[0] > 40, description="the strip")
    page.get_by_role("button", name="Asystole at").click()
    control.discharge(name)
    expect(strips).to_have_count(0)
    expect(page.locator(".review")).to_be_hidden()
    expect(qtc).to_contain_text("Fridericia – –")
    expect(page.get_by_label("ST trend")).not_to_contain_text(re.compile(r"II -?\d"))
    expect(page.locator(".numbers dl")).to_contain_text("ST– –QTc– –")
    canvas = page.locator(".ecg canvas").first
    wait_for(
        lambda: stream.send(make_flatline(0.2)) or page.wait_for_timeout(200) or canvas.is_visible()
    )
    assert canvas.evaluate(MEASURE_TRACE)[0] < 10

    stream.close()
    expect(page.get_by_role("button", name="Relearn")).to_be_disabled()
    expect(page.get_by_role("button", name="Discharge", exact=True)).to_be_enabled()
    page.get_by_role("link", name="← Ward").click()
    links = page.locator("#ended").get_by_role("link")
    expect(links).to_have_count(2)
    links.filter(has_text="4 min").click()
    expect(qtc).to_contain_text(re.compile(r"Fridericia \d{3}"))
    mark = page.get_by_role("button", name="Asystole at")
    mark.click()
    wait_for(
        lambda: page.locator(".review canvas").evaluate(MEASURE_TRACE)[0] > 40,
        description="the recording",
    )
    lane = page.locator(".marks").bounding_box()  # 24 s into a span that fits the 252
    assert (mark.bounding_box()["x"] - lane["x"]) / lane["width"] == pytest.approx(0.13, abs=0.03)


def test_a_tile_shows_the_range_of_a_forecast(page, sender, bed):
    sender.open(bed, FS, LEADS).send(np.vstack([make_sinus(200), make_fading_sinus(160)]))
    tile = page.locator(".tile").filter(has_text=bed)
    expect(tile.locator(".forecast")).to_have_text(re.compile(r"QRS height ↓ limit in \d+–\d+ min"))


def test_history_view_opens_measures_and_downloads_an_alarms_ecg(page, sender, bed, tmp_path):
    samples = np.vstack(
        [make_asystole_signal(episode_count=1), make_sinus(440), make_fading_sinus(160)]
    )
    samples += np.random.default_rng(1).normal(0, 0.001, samples.shape)  # so that none repeats
    sender.open(f"recorded {bed}", FS, LEADS).send(samples)
    page.locator("#tiles").get_by_role("link", name=bed).click()
    for name, series in {"Rate": 1, "Ectopy": 2, "T²": 2, "SPE": 2, "ST": 2, "QTc": 1}.items():
        expect(page.get_by_label(f"{name} trend").locator('.series[d^="M"]')).to_have_count(series)
    expect(page.get_by_label("Rate trend")).to_contain_text("mean 75")
    expect(page.locator(".numbers dl")).to_contain_text(re.compile(r"QTc\d{3} msSDNN\d+ ms"))
    expect(page.get_by_label("Forecasts")).to_contain_text("at its limit of")

    def download_range():
        """Download the visible ECG, check its values, and return its start and end in seconds."""
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").click()
        download.value.save_as(tmp_path / "shown.csv")
        record = open_record(str(tmp_path / "shown.csv"))
        values = record.read()
        assert (record.fs, record.leads) == (FS, LEADS)
        first = np.abs(samples - values[0]).sum(1).argmin()
        np.testing.assert_allclose(values, samples[first : first + len(values)], atol=1e-6)
        return first / FS, (first + len(values)) / FS

    page.get_by_role("button", name="Asystole at").click()
    canvas = page.get_by_role("img", name="The recorded ECG")
    wait_for(lambda: canvas.evaluate(MEASURE_TRACE)[0] > 40, description="the recording")
    start, stop = download_range()
    assert start < 20 < 24 < stop and stop - start == pytest.approx(12.6, abs=0.1)
    for key in ("PageDown", "PageDown", "+"):
        page.keyboard.press(key)
    page.keyboard.press("c")
    expect(page.locator(".review output")).to_have_text("800 ms · 75 bpm · 0.00 mV")
    box = canvas.bounding_box()
    x, y = box["x"] + 400, box["y"] + 150

    def drag_mouse(right, up):
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + right, y - up)
        page.mouse.up()

    drag_mouse(100, 40)  # at 50 mm/s, 10 mm/mV and 4 px/mm
    expect(page.locator(".review output")).to_have_text("500 ms · 120 bpm · 1.00 mV")
    page.keyboard.press("c")
    drag_mouse(200, 0)
    middle = (start + stop) / 2 + 1.6 * (stop - start) - 1
    assert download_range() == pytest.approx((middle - 3.15, middle + 3.15), abs=0.1)
    drag_mouse(0, 0)
    page.mouse.wheel(0, 100)
    expect(page.locator(".review .scale")).to_contain_text("25 mm/s")
    page.keyboard.press("Escape")
    expect(canvas).to_be_hidden()

    page.get_by_role("button", name="15 min").click()
    expect(page.get_by_role("button", name="15 min")).to_have_attribute("aria-pressed", "true")
    page.set_viewport_size(PHONE)
    wait_for(
        lambda: page.locator(".mark").first.bounding_box()["x"] < 180, description="15 minutes"
    )
    page.get_by_label("Rate trend").click(position={"x": 42 + 146, "y": 60})  # halfway
    wait_for(lambda: canvas.evaluate(MEASURE_TRACE)[0] > 30, description="the recording")
    assert download_range()[0] == pytest.approx(652 - 450, abs=10)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


HAS_PULSES = """canvas => canvas.width > 0 && canvas.getContext("2d")
  .getImageData(0, 0, canvas.width, canvas.height).data
  .some((red, i, data) => i % 4 == 0 && red > 250 && data[i + 1] < 130 && data[i + 2] > 200)"""


def test_a_pacemakers_pulses_are_marked_on_the_trace_and_on_the_strip(
    page, shared_daemon, bed, tmp_path
):
    signal = np.vstack([make_sinus(10), np.zeros((600 * FS, 2))])
    signal += make_pulses(make_beat_times(610, 70, 10), 610, FS, 20, 0.001)[:, None]
    np.save(tmp_path / "paced.npy", signal)
    with spawn_replay(
        tmp_path / "paced.npy", shared_daemon, bed, "--fs", FS, "--units", "mV", "--speed", 4
    ):
        expect(page.locator(".tile .headline")).to_contain_text("Asystole")
        wait_for(lambda: page.locator(".tile canvas").evaluate(HAS_PULSES), description="the ticks")
        page.locator(".tile .name").click()
        wait_for(
            lambda: page.locator(".strip canvas").first.evaluate(HAS_PULSES), description="a strip"
        )


def test_paused_charts_show_any_beat_and_blame_only_an_outlier(page, sender, bed):
    samples = make_sinus(80)
    samples[round(48.35 * FS) : round(48.45 * FS)] *= 2  # the QRS of the beat at 48.4 s
    stream = sender.open(bed, FS, LEADS)
    stream.send(samples)
    page.locator(".tile .name").click()
    scores = page.get_by_role("region", name="Scores and contributions")
    faults = scores.locator('[data-fault="true"]')
    expect(scores).to_contain_text("N (normal) at 0:01:19")
    expect(faults).to_have_count(0)
    expect(scores).not_to_contain_text("%")

    def get_peak_mv():
        """Return the height of the selected beat, as read from the chart's axis."""
        return page.get_by_role("region", name="QRS", exact=True).evaluate(r"""panel => {
          const [low, high] = [...panel.querySelectorAll(".rule")].map((rule) =>
            ({ y: rule.getBBox().y, value: Number(rule.nextSibling.textContent) }));
          const { y } = panel.querySelector(".series.latest").getBBox();
          return low.value + ((y - low.y) * (high.value - low.value)) / (high.y - low.y);
        }""")

    dots = page.get_by_role("region", name="SPE", exact=True).locator(".series.second")
    dots.scroll_into_view_if_needed()
    path = dots.get_attribute("d")
    x, y = min(re.findall(r"M([\d.]+) ([\d.]+)", path), key=lambda point: float(point[1]))
    page.get_by_label("Beats by SPE").click(position={"x": float(x), "y": float(y)})
    expect(scores).to_contain_text("at 0:00:48")
    expect(faults.first).to_contain_text(re.compile(r"above its limit:R amplitude\d+ %"))
    outlier_mv = get_peak_mv()
    stream.send(make_sinus(8))
    page.keyboard.press("ArrowLeft")
    expect(scores).to_contain_text("at 0:00:47")
    expect(faults).to_have_count(0)
    assert (get_peak_mv(), outlier_mv) == pytest.approx((1.05, 2.1), abs=0.15)
    page.keyboard.press("Home")
    expect(scores).to_contain_text("Not scored")
    page.keyboard.press("PageDown")
    expect(scores).to_contain_text("at 0:00:48")
    expect(page.locator(".numbers dl")).to_contain_text("Beats110")
    assert dots.get_attribute("d") == path
    page.keyboard.press("Escape")
    expect(scores).to_contain_text("at 0:01:27")


def test_trend_charts_draw_the_prediction_band_and_the_limit(page, sender, bed):
    fields = "variable", "lead", "unit", "value", "lower", "upper", "limit", "limit_probability"
    projections = [
        dict(zip(fields, values, strict=True), horizon_s=300)
        for values in [
            ("st", "II", "mV", 0.0, -0.02, 0.02, 0.1, 0.001),
            ("st", "V1", "mV", 0.07, 0.04, 0.1, 0.1, 0.3),
            ("width", None, "%", 1, -3, 5, None, 0),
        ]
    ]

    def inject_projections(route):
        detail = route.fetch().json()
        (detail["last_trend"] or {})["projections"] = projections
        route.fulfill(json=detail)

    page.route("**/api/stream?*", inject_projections)
    sender.open(bed, FS, LEADS).send(make_sinus(200))
    page.locator(".tile .name").click()
    st, width, height = (
        page.get_by_role("region", name=name) for name in ("ST change", "QRS width", "QRS height")
    )
    expect(st).to_contain_text("In 5 min: 0.07 mV (0.04 to 0.1).")
    expect(st).to_contain_text("a limit, most likely 0.1 mV: 30 %")
    band_top, limit_y, band_right, axis_right = st.evaluate("""panel => {
      const [band, limit] = [...panel.querySelectorAll("polygon, .limit")].map((n) => n.getBBox());
      return [band.y, limit.y, band.x + band.width, limit.x + limit.width];
    }""")
    assert band_top == pytest.approx(limit_y) and band_right == pytest.approx(axis_right, abs=4)
    page.get_by_label("Lead of the ST").select_option("II")
    expect(st).to_contain_text("0.1 mV: under 1 %")
    for panel, expected_counts in ((width, [1, 1, 0]), (height, [1, 0, 0])):
        selectors = '.series.first[d^="M"]', "polygon", ".limit"
        assert [panel.locator(selector).count() for selector in selectors] == expected_counts
