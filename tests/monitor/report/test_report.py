import base64
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats

from monitor import Alarm
from monitor.errors import InputError
from monitor.offline.analyze import AnalysedRecord, analyse_in_memory
from monitor.offline.summary_text import list_extremes
from monitor.output.plot_style import FOREGROUND, PURPLE
from monitor.report import make_report
from monitor.report.batch import fit_batch
from monitor.report.ecg_paper import render_strip
from replay.synthetic import Episode, Patient
from tests.record_files import run_cli, write_record

SCRIPT = [Episode("sinus", 45, 80), Episode("vtach", 4, 170), Episode("sinus", 15, 80)]
MARKUP_LEAD = "ECG <script>&$x$"


def decode_svg(source):
    return base64.b64decode(source.partition(",")[2]).decode()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def find_all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    path = tmp_path_factory.mktemp("records") / "bed"
    return write_record(path, Patient(SCRIPT).generate_signal(), leads=[MARKUP_LEAD, "V1"])


@pytest.fixture(scope="module")
def report(record):
    return make_report(record, batch=6)


@pytest.fixture(scope="module")
def page(report):
    return Page(report.html)


def test_the_page_is_self_contained_and_its_links_resolve(page):
    ids = {attributes.get("id") for _, attributes in page.tags}
    assert page.find_all("img")
    assert all(image["src"].startswith("data:") and image["alt"] for image in page.find_all("img"))
    assert {link["href"].removeprefix("#") for link in page.find_all("a")} <= ids
    assert not page.find_all("script") + page.find_all("link")


def test_no_chart_is_replaced_by_its_placeholder(report):
    placeholders = re.findall(r'<p class="empty">(.*?)</p>', report.html)
    # The record has no forecasts, and those are a table.
    assert [text for text in placeholders if not text.startswith("Neither width")] == []


def test_repolarisation_variability_and_forecasts_are_shown(page):
    assert re.search(r"QTc\D+4\d\d ms", page.text)
    assert f"Level in {MARKUP_LEAD}" in page.text
    assert re.search(r"SDNN.*LF/HF\s*The last window\d+\.\d ms", page.text)
    assert "Neither width" in page.text
    drift_page = Page(make_report("synthetic:drift").html)
    assert re.search(r"\d+ %\s*QRS widening, at its limit of \+15 % in about", drift_page.text)


def test_a_lead_name_is_escaped(page):
    sources = [i["src"] for i in page.find_all("img")] + [i["href"] for i in page.find_all("image")]
    charts = "".join(map(decode_svg, sources))
    assert MARKUP_LEAD in page.text
    assert "<script" not in charts


def test_every_alarm_has_its_strip_and_its_message(report, page):
    raised = [e for e in report.analysed.events if isinstance(e, Alarm) and e.state == "raised"]
    assert "vtach" in [alarm.kind for alarm in raised]
    assert len(page.find_all("article")) == len(raised)
    assert len(page.find_all("figure")) == 1 + len(list_extremes(report.analysed.summary)) + len(
        raised
    )
    assert all(alarm.message in page.text for alarm in raised)
    assert re.search(rf"Beats\s*{len(report.analysed.beats)} ", page.text)


def test_each_extreme_has_its_strip(report, page):
    run = report.analysed.summary.ventricular.longest
    assert re.search(rf"The longest and fastest V run\s*{run.beats} beats at 17\d bpm", page.text)
    strips = [decode_svg(image["href"]) for image in page.find_all("image")]
    titles = [extreme.title for extreme in list_extremes(report.analysed.summary)]
    assert titles == ["lowest rate", "highest rate", "longest and fastest V run"]
    assert [strip.count(">V<") for strip in strips[:4:3]] == [0, run.beats]


def render_signal_strip(signal, fs, end_s, events=(), **markers):
    leads = list(range(signal.shape[1]))
    analysed = AnalysedRecord("r", fs, list(map(str, leads)), signal, list(events), [], None)
    return render_strip(analysed, leads, end_s, **markers)


def find_paths(strip, colour):
    """Return the SVG paths of `colour` that are clipped to the axes of `strip`."""
    return re.findall(rf'<path d="([^"]*)" clip-path[^>]*stroke: {colour}', decode_svg(strip.image))


def parse_path_mm(path):
    return np.array(re.findall(r"[\d.]+", path), float).reshape(-1, 2).T * 25.4 / 72


@pytest.mark.parametrize(("millivolts", "gain"), [(1, 10), (8, 5)])
def test_a_strip_is_drawn_to_scale(millivolts, gain):
    signal = np.full((10_000, 1), 300.0)
    signal[6500:7000] += millivolts
    strip = render_signal_strip(signal, 500, 19.5, raised=13.0)
    x, y = parse_path_mm(*find_paths(strip, FOREGROUND))
    step_x = x[y < y[0] - 1]
    assert (strip.gain, np.ptp(y)) == pytest.approx((gain, gain * millivolts), abs=0.01)
    assert np.ptp(step_x) == pytest.approx(25, abs=0.1)
    raised = parse_path_mm(*find_paths(strip, "#3949ab"))[0][0]
    assert (step_x[0], raised) == pytest.approx((10 + 3 * 25,) * 2, abs=0.01)


def test_a_strip_has_a_gap_where_the_signal_is_missing():
    signal = np.zeros((2500, 2))
    signal[1000:1500, 0] = signal[:, 1] = np.nan
    paths = find_paths(render_signal_strip(signal, 250, 10), FOREGROUND)
    assert [path.count("M") for path in paths if "L" in path] == [2]


def test_a_strip_marks_each_pacemaker_pulse(report):
    beat = replace(report.analysed.beats[2], pacing_samples=(250, 300, 3000))
    image = decode_svg(render_signal_strip(np.zeros((5000, 1)), 250, 10, [beat]).image)
    marks = re.findall(rf'<use [^>]* x="([\d.]+)"[^>]*fill: {PURPLE}', image)
    assert np.array(marks, float) * 25.4 / 72 == pytest.approx([10 + 25, 10 + 30], abs=0.01)


def test_a_strip_marks_a_pulse_that_no_beat_follows(report):
    alarm = next(event for event in report.analysed.events if isinstance(event, Alarm))
    no_capture = replace(alarm, evidence={"pacing_samples": [250]})
    image = decode_svg(render_signal_strip(np.zeros((5000, 1)), 250, 10, [no_capture]).image)
    assert len(re.findall(rf"<use [^>]*fill: {PURPLE}", image)) == 1


def test_the_batch_matches_a_reference_pca(tmp_path):
    script = [Episode("sinus", 200, 150), Episode("pacs", 30, 100)]
    analysed = analyse_in_memory(write_record(tmp_path / "r", Patient(script).generate_signal()))
    batch = fit_batch(analysed, 5, 20.0, 2)
    assert batch.variables == ("PA", "RA", "QS", "PQ", "RR")
    assert batch.matrix.shape == (500, 5)
    assert 20 <= batch.times_s[0] < 21

    is_complete = np.isfinite(batch.matrix).all(axis=1)
    scaled = (batch.matrix - np.nanmean(batch.matrix, 0)) / np.nanstd(batch.matrix, 0)
    loadings = batch.model.eigenvectors[:2]
    residual = scaled - scaled @ loadings.T @ loadings
    assert is_complete.sum() > 250
    assert batch.projection.spe[is_complete] == pytest.approx(
        (residual**2).sum(1)[is_complete], 0.1, 0.05
    )
    limit = 2 * (500**2 - 1) / (500 * 498) * stats.f.ppf(0.99, 2, 498)
    assert batch.limits["t2"] == pytest.approx(limit, rel=0.01)
    assert sum(batch.compute_contributions("t2").values()) == pytest.approx(1)


def test_the_batch_finds_a_run_of_ventricular_beats(report):
    batch = report.batch
    faults = batch.find_faults("t2") | batch.find_faults("spe")
    assert faults[batch.labels == "V"].any()
    assert batch.describe_faults("spe") in report.html


@pytest.mark.parametrize(
    "signal", [np.zeros((1500, 1)), Patient().generate_signal(0.5), Patient().generate_signal(4)]
)
def test_a_flat_or_short_record_gets_a_report(tmp_path, signal):
    html = make_report(write_record(tmp_path / "r", signal)).html
    assert "No beat was scored" in html
    assert not re.search(r"\bnan\b", re.sub(r"data:[^\"]*", "", html))


def test_the_command_replaces_a_report_but_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = write_record(tmp_path / "r", Patient().generate_signal(1))
    for _ in range(2):
        assert run_cli("report", record).stdout == "Wrote r.html\n"
    (tmp_path / "r.html").write_text("<!DOCTYPE html>\n<p>mine")
    assert "another kind of file" in run_cli("report", record, expected_status=1).stderr
    assert (tmp_path / "r.html").read_text().endswith("mine")


def test_error_describes_invalid_batch_options(record, tmp_path):
    def get_error_output(*options, expected_status=1):
        return run_cli(
            "report", record, "--out", tmp_path, *options, expected_status=expected_status
        ).stderr

    assert "need --batch" in get_error_output("--batch-start", 5, expected_status=2)
    assert "has 0 from 999 s on" in get_error_output("--batch", 5, "--batch-start", 999)
    assert "must be 1 to 4" in get_error_output("--batch", 5, "--batch-components", 5)
    with pytest.raises(InputError, match=r"batch must be 5 or 6 .* got 7"):
        make_report(record, batch=7)
    assert not list(tmp_path.iterdir())
