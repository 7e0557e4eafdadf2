"""The JSON API of a real daemon."""

import json
import socket

import numpy as np
import pytest

from monitor import Analyzer
from monitor.daemon.web.api import Api
from monitor.daemon.web.recent_beats import MAX_BEATS, MAX_TRENDS, RecentBeats
from replay.records import open_record
from tests.monitor.daemon.helpers import (
    FS,
    LEADS,
    filter_by,
    make_asystole_signal,
    make_flatline,
    make_sinus,
    receive_until,
)
from tests.processes import wait_for
from tests.servers import send_http_request


@pytest.fixture
def api(shared_daemon):
    return lambda route, *body, **query: send_http_request(
        f"{shared_daemon.url}/api/{route}", *body, **query
    )


def send_and_wait(api, stream, name, signal):
    """Send `signal` on `stream`, and wait until it has been analysed."""
    before = api("stream", stream=name).json["sample"]
    stream.send(signal)
    wait_for(lambda: api("stream", stream=name).json["sample"] == before + len(signal))


def get_ward_entry(api, name):
    return next((bed for bed in api("ward").json["streams"] if bed["stream"] == name), {})


def test_alarm_is_listed_silenced_acknowledged_and_journalled(api, sender, subscriber, bed):
    stream = sender.open(bed, FS, LEADS, synthetic=True)
    send_and_wait(api, stream, bed, np.vstack([make_sinus(40), make_flatline(10)]))
    raised = receive_until(subscriber, kind="asystole")[-1]
    wait_for(
        lambda: (
            get_ward_entry(api, bed).get("heart_rate_bpm") == 0
            and get_ward_entry(api, bed)["alarms"]
        )
    )
    entry = get_ward_entry(api, bed)
    assert (entry["state"], entry["synthetic"], entry["silenced_s"]) == ("monitoring", True, None)
    assert entry["alarms"][0]["id"] == raised.id

    assert api("silence", {"stream": bed, "seconds": 60}).json["alarms"][0]["silenced"]
    assert get_ward_entry(api, bed)["silenced_s"] == 60
    assert api("acknowledge", {"stream": bed, "id": "another"}).json == {"alarms": []}
    assert api("acknowledge", {"stream": bed, "id": raised.id}).status == 200
    assert receive_until(subscriber, state="acknowledged")[-1].id == raised.id
    assert get_ward_entry(api, bed)["alarms"][0]["state"] == "acknowledged"

    events = api("alarms", stream=bed, kind="asystole").json["alarms"]
    assert [event["state"] for event in events] == ["raised", "silenced", "acknowledged"]
    assert api("alarms", stream=bed, kind="asystole", limit=1).json["alarms"] == events[-1:]
    strip = api("strip", cursor=raised.cursor).json
    assert (strip["leads"], len(strip["values_uv"])) == (LEADS, 2)


def test_a_latched_alarm_keeps_its_ended_stream_on_the_ward(api, sender, bed):
    with sender.open(bed, FS, LEADS) as stream:
        stream.send(make_asystole_signal(episode_count=1))
    wait_for(lambda: get_ward_entry(api, bed).get("state") == "ended")
    assert api("stream", stream=bed).status == 404
    api("acknowledge", {"stream": bed})
    assert not get_ward_entry(api, bed)


def test_a_stream_has_its_scores_and_models_until_it_is_relearnt(api, sender, subscriber, bed):
    send_and_wait(api, sender.open(bed, FS, LEADS), bed, make_sinus(80))
    receive_until(subscriber, status="learnt")
    beat = receive_until(subscriber, outlier=False)[-1]
    detail = api("stream", stream=bed).json
    beats, index = detail["beats"], detail["beats"]["sample"].index(beat.sample)
    assert (beats["label"][index], beats["shape_t2"][0]) == ("N", None)
    assert beats["shape_spe"][index] == pytest.approx(beat.shape.spe / beat.shape.spe_limit, 1e-4)
    assert {"sample", "PC1", "width"} <= set(detail["trends"])
    assert max(detail["model"]["leads"][0]["template"]) == pytest.approx(1.1, abs=0.3)
    assert api("relearn", {"stream": bed}).status == 200
    assert get_ward_entry(api, bed)["state"] == "learning"


@pytest.mark.parametrize("fs", [250, 360, 128.5])
def test_consecutive_waves_concatenate_to_the_conditioned_signal(api, sender, bed, fs):
    signal = make_sinus(24)[: round(12 * fs)]
    signal[700:800] = np.nan
    stream, request, values, beats = sender.open(bed, fs, LEADS), {"stream": bed}, [], set()
    for chunk in np.array_split(signal, 7):
        send_and_wait(api, stream, bed, chunk)
        [wave] = api("waves", {"waves": [request, {"stream": "nobody"}]}).json["waves"]
        request["after"] = wave["next"]
        values.append(np.array(wave["values_uv"], float).T)
        beats |= {beat["sample"] for beat in wave["beats"]}
    analyzer = Analyzer(fs, LEADS)
    assert beats == {beat.sample for beat in filter_by(analyzer.push(signal), type="beat")}
    expected = analyzer.waveform(0, analyzer.waveform_end).values * 1000
    assert np.isnan(expected).any()
    np.testing.assert_allclose(np.vstack(values), expected, atol=0.51)
    single_lead_request = {"stream": bed, "lead": 1, "seconds": 2, "after": 1e9}
    [wave] = api("waves", {"waves": [single_lead_request]}).json["waves"]
    np.testing.assert_allclose(wave["values_uv"], [expected[-500:, 1]], atol=0.51)


@pytest.mark.parametrize(
    ("route", "body", "query", "status", "expected_message"),
    [
        ("stream", None, {}, 400, "stream"),
        ("stream", None, {"stream": "nobody"}, 404, "nobody"),
        ("alarms", None, {"limit": 0}, 400, "limit"),
        ("alarms", None, {"kind": "flutter"}, 400, "flutter"),
        ("strip", None, {"cursor": 2**70}, 400, "cursor"),
        ("strip", None, {"cursor": 2**50}, 404, "no strip"),
        ("trends", None, {"stream": "a", "hours": 25}, 400, "hours"),
        ("recording", None, {"stream": "a", "start": "nan", "stop": 1}, 400, "start"),
        ("limits", {"stream": "nobody", "limits": {"brady_bpm": 45}}, {}, 400, "nobody"),
        ("discharge", {"stream": "nobody"}, {}, 400, "nobody"),
        ("acknowledge", None, {}, 405, "Not Allowed"),
        ("acknowledge", {}, {}, 400, "stream"),
        ("acknowledge", {"stream": "a", "knid": "vfib"}, {}, 400, "knid"),
        ("acknowledge", {"stream_id": "a"}, {}, 400, "stream_id"),
        ("acknowledge", {"stream": "a"}, {"kind": "vfib"}, 400, "kind"),
        ("alarms?stream=a&stream=b&limit=1#", None, {}, 400, "more than once"),
        ("bed", None, {"stream": "nobody"}, 404, "nobody"),
        ("acknowledge", {"stream": "nobody"}, {}, 400, "nobody"),
        ("silence", {"stream": "a", "seconds": -1}, {}, 400, "seconds"),
        ("relearn", b'{"stream": "\xff"}', {}, 400, "bad body"),
        ("relearn", b"", {}, 400, "bad body"),
        ("waves", {"waves": [{"stream": "a"}] * 65}, {}, 400, "64"),
        ("waves", {"waves": [{"stream": "a", "lead": -1}]}, {}, 400, "lead"),
    ],
)
def test_bad_request_gets_a_specific_error(api, route, body, query, status, expected_message):
    response = api(route, body, **query)
    assert (response.status, expected_message in response.json["error"]) == (status, True), (
        response.text
    )


def test_every_route_refuses_an_unknown_argument(api):
    for route in Api(None, None).build_routes():
        name = route.path.removeprefix("/api/")
        responses = [api(name, misspelt=1)]
        if route.method == "POST":
            body = {"waves": []} if name == "waves" else {"stream": "a"}
            responses = [api(name, body | {"misspelt": 1}), api(name, body, misspelt=1)]
        for response in responses:
            assert (response.status, "misspelt" in response.text) == (400, True), response.text


def test_beats_have_their_contributors_and_waveforms(api, sender, bed):
    signal = make_sinus(80)
    send_and_wait(api, sender.open(bed, FS, LEADS), bed, signal)
    response, analyzer = api("beats", stream=bed).json, Analyzer(FS, LEADS)
    events = filter_by(analyzer.push(signal[: 50 * FS]), type="beat")
    for event, beat in list(zip(events, response["beats"], strict=False))[-10:-1]:
        assert (beat["sample"], beat["label"]) == (event.sample, event.label)
        for model in ("features", "shape"):
            assert beat["contributors"][model] == [
                {"variable": item.variable, "share": pytest.approx(item.share, abs=0.001)}
                for item in getattr(event, model).contributors
            ]
        first, last = (event.sample + ms * FS / 1000 for ms in response["times_ms"][::50])
        expected = analyzer.waveform(first, last + 1).values[::2].T
        np.testing.assert_allclose(beat["values_mv"], expected, atol=0.006)
    assert all(beat["values_mv"][0][20] > 0.9 for beat in response["beats"])


def test_trends_summarise_the_beats_and_preserve_extremes(api, sender, control, bed, data):
    record = open_record(str(data / "mitdb/119"))
    samples = record.read()[: 300 * 360]
    send_and_wait(api, sender.open(bed, record.fs, record.leads), bed, samples)
    events = Analyzer(record.fs, record.leads).push(samples)
    beats = [beat for beat in filter_by(events, type="beat") if beat.t < 290]  # in closed points
    rates = [beat.heart_rate_bpm for beat in beats if beat.heart_rate_bpm]
    for hours, step_s in ((1, 10), (8, 40), (24, 120)):
        trends = api("trends", stream=bed, hours=hours).json
        columns = {name: list(filter(None, column)) for name, column in trends["columns"].items()}
        assert (trends["step_s"], trends["end"] - trends["start"]) == (step_s, hours * 3600)
        extremes = min(columns["lowest_bpm"]), max(columns["highest_bpm"])
        assert extremes == pytest.approx((min(rates), max(rates)), abs=1e-3)
        if step_s == 10:
            ventricular = sum(bool(beat.previous and beat.previous.label == "V") for beat in beats)
            assert sum(columns["v_per_minute"]) / 6 == ventricular > 40
    raised = filter_by(control.history(bed), state="raised")
    marks = [(mark["kind"], mark["time"] - trends["end"] + 300) for mark in trends["marks"]]
    assert marks == [(alarm.kind, pytest.approx(alarm.t, abs=1e-3)) for alarm in raised] != []
    assert api("trends", stream="nobody").json["marks"] == []


def test_action_with_a_form_content_type_is_rejected(api):
    assert api("relearn", {"stream": "a"}, {"Content-Type": "text/plain"}).status == 415


def test_client_that_never_reads_blocks_nothing(api, shared_daemon, sender, subscriber, bed):
    stream = sender.open(bed, FS, LEADS)
    send_and_wait(api, stream, bed, make_sinus(20))
    body = json.dumps({"waves": [{"stream": bed, "seconds": 16}] * 64})
    head = "POST /api/waves HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json"
    with socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", int(shared_daemon.http.split(":")[1])))
        stalled.sendall(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode() * 5)
        stalled.recv(1)  # megabytes of responses are now queued behind this byte
        stream.send(make_flatline(10))
        assert receive_until(subscriber, kind="asystole")[-1].state == "raised"
        assert wait_for(lambda: get_ward_entry(api, bed)["alarms"])


def test_recent_history_is_bounded_and_dropped_when_the_stream_ends():
    analyzer = Analyzer(FS, LEADS)
    recent = RecentBeats({"ecg": analyzer}.get)
    events = analyzer.push(make_sinus(1200))
    recent.add_events(events)
    beats, trends = filter_by(events, type="beat"), filter_by(events, type="trend")
    assert len(trends) > MAX_TRENDS
    assert [b.sample for b in recent.iterate_beats("ecg")] == [b.sample for b in beats[-MAX_BEATS:]]
    assert list(recent.get_trends("ecg")["sample"]) == [t.sample for t in trends[-MAX_TRENDS:]]
    recent.add_events([analyzer.status("ended", "Ended.")])
    assert (list(recent.iterate_beats("ecg")), recent.get_trends("ecg")) == ([], {})
