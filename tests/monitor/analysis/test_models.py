"""The models on synthetic pattern vectors, where every change is known exactly."""

import json

import msgspec
import numpy as np
import pytest

from kernels.core.labels import LABELS
from kernels.core.timebase import PATTERN_TIMES_MS
from kernels.models.components import RULES
from kernels.models.scoring import SCORES, score_beat
from monitor.analysis.event_headers import EventSequencer
from monitor.analysis.kernel_state import KernelState
from monitor.analysis.models import ModelMonitor
from monitor.analysis.settings import ModelSettings
from monitor.errors import InputError
from monitor.protocol.events import Contributor, Score
from tests import naive_models as naive
from tests.monitor.analysis.test_reports import serialise_and_unpack

FS = 250
RR_S = 0.8
BEATS_PER_MINUTE = 75


class ModelHarness:
    """Feeds beats to the kernel and to a ModelMonitor, as the Analyzer does."""

    def __init__(self, leads=("II", "V1"), **settings):
        self.models = ModelMonitor(ModelSettings(**settings), leads, EventSequencer("bed", FS))
        self.kernel_state = KernelState(FS, leads, self.models)
        self.gains = np.linspace(1, -0.6, len(leads))[:, None]
        self.rng = np.random.default_rng(0)
        self.time_s = 0.0
        self.events, self.conditions = [], []

    def feed_beats(self, count, **options):
        return [self.feed_beat(**options) for _ in range(count)]

    def feed_beat(self, width=1.0, size=1.0, noise=0.01, rr_s=RR_S, p_mv=0.1, **options):
        t = PATTERN_TIMES_MS / width
        wave = np.exp(-((t / 14) ** 2)) - 0.3 * np.exp(-(((t - 28) / 10) ** 2))
        size *= 1 + 0.03 * np.sin(self.time_s * 1.6)
        patterns = size * self.gains * wave + noise * self.rng.normal(size=(len(self.gains), 32))
        features = [np.nan, size, -0.3 * size, p_mv, 60 * width, 25 * width, 160, 1000 * rr_s]
        features *= 1 + 0.02 * self.rng.normal(size=8)
        return self.feed_pattern(patterns, features, rr_s, **options)

    def feed_pattern(self, patterns, features, rr_s=RR_S, label="N", dominant=True, quality=1.0):
        self.time_s += rr_s
        qualities = np.broadcast_to(quality, len(patterns)).astype(np.float32)
        models, rows = self.models, np.zeros(1, SCORES)
        before = models.conditions["morphology"], models.conditions["drift"]
        beat_properties = LABELS.index(label), dominant, float(qualities.max()), self.time_s
        inputs = features, patterns.astype(np.float32), qualities, *beat_properties
        score_beat(models.state[0], models.lead_state, *inputs, rows[0])
        beat, events = self.read_scores(rows)
        self.events += events
        for kind, old in zip(("morphology", "drift"), before, strict=True):
            new = models.conditions[kind]
            if new and not (old and old.evidence is new.evidence):
                self.conditions.append(kind)
        return beat

    def read_scores(self, scores):
        [observation] = serialise_and_unpack(self.kernel_state, scores=scores, r=self.time_s * FS)
        beat, update = observation.beat, observation.model_update
        return beat, self.models.process_update(beat, update) if update else ()

    def list_statuses(self):
        return [e.detail.get("reason", e.status) for e in self.events if e.type == "status"]


@pytest.fixture
def harness():
    """A harness that has been fed three minutes of steady beats."""
    harness = ModelHarness()
    harness.feed_beats(3 * BEATS_PER_MINUTE)
    return harness


def feed_ectopic_beat(harness):
    return harness.feed_beat(width=2.2, size=-1.3, rr_s=0.5, p_mv=np.nan, label="V", dominant=False)


def test_beats_are_scored_after_the_learning_phase():
    harness = ModelHarness(learning_beats=25)
    assert {beat.outlier for beat in harness.feed_beats(25)} == {None}
    assert harness.list_statuses() == ["learnt"]
    assert {beat.outlier for beat in harness.feed_beats(20 * BEATS_PER_MINUTE)} == {False}
    assert harness.conditions == []


def test_outlier_means_a_statistic_over_its_limit(harness):
    beats = [harness.feed_beat(size=size, dominant=False) for size in np.linspace(0.2, 2, 60)]
    for beat in beats:
        exceeds_limit = [
            s.t2 > s.t2_limit or s.spe > s.spe_limit for s in (beat.features, beat.shape)
        ]
        assert beat.outlier == any(exceeds_limit)
    assert {beat.outlier for beat in beats} == {True, False}


@pytest.mark.parametrize(
    ("change", "variable"), [({"rr_s": 2.0}, "RR"), ({"p_mv": -0.6}, "PA"), ({"size": 3}, "RA")]
)
def test_the_top_contributor_is_the_variable_that_moved(harness, change, variable):
    beat = harness.feed_beat(**change)
    fractions = [contributor.share for contributor in beat.features.contributors]
    assert beat.outlier
    assert beat.features.contributors[0].variable == variable
    assert fractions == sorted(fractions, reverse=True)
    assert 0.5 < sum(fractions) < 1.0001


def test_a_shape_contributor_names_its_lead_and_time(harness):
    patterns = np.array([lead["template"] for lead in harness.models.get_view()["leads"]])
    patterns[1, 25] += 2
    beat = harness.feed_pattern(patterns, np.full(8, np.nan))
    assert beat.shape.contributors[0].variable == "V1 +60 ms"


def test_bigeminy_from_the_start_is_neither_learned_nor_a_morphology_change():
    harness = ModelHarness()
    pairs = [(harness.feed_beat(), feed_ectopic_beat(harness)) for _ in range(300)]
    assert {(normal.outlier, early.outlier) for normal, early in pairs[40:]} == {(False, True)}
    assert harness.conditions == []


def test_initial_beats_of_another_shape_are_discarded():
    harness = ModelHarness()
    harness.feed_beats(8, width=2.2, size=-1.3)
    harness.feed_beats(BEATS_PER_MINUTE)
    assert feed_ectopic_beat(harness).outlier
    assert harness.feed_beat(width=1.6).outlier


def test_morphology_starts_on_persistence_names_the_feature_and_ends_with_hysteresis(harness):
    onset = round((harness.time_s + RR_S) * FS)
    harness.feed_beats(7, width=1.9, dominant=False)
    assert harness.models.conditions["morphology"] is None
    harness.feed_beat(width=1.9, dominant=False)
    condition = harness.models.conditions["morphology"]
    assert (condition.onset_sample, condition.evidence["variable"]) == (onset, "QS")
    assert "QRS width (QS from 60 to 11" in condition.message
    json.dumps(condition.evidence, allow_nan=False)
    for _ in range(5):
        harness.feed_beats(10, width=1.9, dominant=False)
        harness.feed_beats(2)
    assert harness.models.conditions["morphology"].evidence is condition.evidence
    harness.feed_beats(20)
    assert harness.models.conditions["morphology"] is None
    assert harness.conditions == ["morphology"]


@pytest.mark.parametrize("change", [{"width": 1.9}, {"size": 5}, {"size": 0.2}])
def test_a_lasting_change_is_reported_and_then_learned(harness, change):
    harness.feed_beats(3 * BEATS_PER_MINUTE, **change)
    assert harness.conditions == ["morphology"]
    assert harness.list_statuses() == ["learnt", "lasting_change", "learnt"]
    assert harness.models.conditions["morphology"] is None
    assert harness.feed_beat(**change).outlier is False


def feed_alternating_shapes(harness, episodes):
    """Feed `episodes` of 30 s of a wide conducted QRS followed by 30 s of the dominant one."""
    wide = {"width": 1.9, "size": 0.7, "dominant": False}
    return [
        b for _ in range(episodes) for b in harness.feed_beats(40, **wide) + harness.feed_beats(40)
    ]


def test_an_intermittent_shape_is_reported_and_then_learned_as_a_second_shape(harness):
    feed_alternating_shapes(harness, 2)
    assert not any(beat.outlier for beat in feed_alternating_shapes(harness, 10))
    assert harness.conditions == ["morphology"] * 2
    assert harness.list_statuses() == ["learnt", "second_shape"]
    assert feed_ectopic_beat(harness).outlier
    harness.feed_beats(11 * BEATS_PER_MINUTE)
    assert harness.feed_beat(width=1.9, size=0.7).outlier


def test_a_persistent_second_shape_becomes_the_only_one(harness):
    feed_alternating_shapes(harness, 2)
    harness.feed_beats(12 * BEATS_PER_MINUTE, width=1.9, size=0.7)
    assert harness.list_statuses() == ["learnt", "second_shape", "lasting_change", "learnt"]
    assert harness.feed_beat().outlier


def test_ventricular_runs_never_become_a_second_shape_nor_outlast_their_end(harness):
    for _ in range(5):
        assert all(feed_ectopic_beat(harness).outlier for _ in range(80))
        harness.feed_beats(4)
        assert harness.models.conditions["morphology"] is None
    assert harness.list_statuses() == ["learnt"]


def test_an_artefact_on_one_lead_is_not_learned(harness):
    before = harness.models.get_view()["leads"][1]
    harness.feed_beats(5, noise=np.array([[0.01], [5.0]]), quality=[1, 0])
    after = harness.models.get_view()["leads"][1]
    assert (after["template"], after["predicted"]) == (before["template"], before["predicted"])


def test_a_ventricular_rhythm_is_never_learned(harness):
    assert all(feed_ectopic_beat(harness).outlier for _ in range(1000))
    assert harness.models.conditions["morphology"] is not None
    assert harness.list_statuses() == ["learnt"]


@pytest.mark.parametrize("quality", [0.2, 1.0], ids=["known", "unnoticed"])
def test_noise_is_not_a_morphology_change(harness, quality):
    harness.feed_beats(40, noise=0.4, quality=quality)
    harness.feed_beats(BEATS_PER_MINUTE)
    assert harness.conditions == []
    assert feed_ectopic_beat(harness).outlier


def test_a_new_rate_raises_no_condition_and_stops_being_an_outlier(harness):
    beats = harness.feed_beats(4 * BEATS_PER_MINUTE, rr_s=0.4)
    assert harness.conditions == []
    assert not any(beat.outlier for beat in beats[BEATS_PER_MINUTE:])


def test_a_lost_lead_causes_no_outlier_or_condition(harness):
    beats = harness.feed_beats(2 * BEATS_PER_MINUTE, quality=[-1, 1]) + harness.feed_beats(
        BEATS_PER_MINUTE
    )
    assert not any(beat.outlier for beat in beats)
    assert harness.conditions == []


def test_a_lead_that_is_connected_late_is_learned():
    harness = ModelHarness()
    harness.feed_beats(BEATS_PER_MINUTE, quality=[1, -1])
    assert harness.models.get_view()["leads"][1]["template"] is None
    assert not any(beat.outlier for beat in harness.feed_beats(BEATS_PER_MINUTE))
    assert (
        harness.feed_beat(width=2.2, quality=[-1, 1]).shape.spe
        > harness.feed_beat().shape.spe_limit
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 1e30])
def test_invalid_values_do_not_corrupt_the_models(value):
    harness = ModelHarness()
    for _ in range(3):
        for _ in range(40):
            harness.feed_pattern(np.full((2, 32), value), np.full(8, value))
        json.dumps(harness.models.get_view(), allow_nan=False)
        beats = harness.feed_beats(4 * BEATS_PER_MINUTE)
    assert (beats[-1].outlier, feed_ectopic_beat(harness).outlier) == (False, True)
    json.dumps(msgspec.to_builtins(harness.events), allow_nan=False)


@pytest.mark.parametrize("minutes", [10, 120])
@pytest.mark.parametrize("change", [0.4, -0.3])
@pytest.mark.parametrize(("parameter", "variable"), [("width", "width"), ("size", "amplitude")])
def test_drift_is_identified_before_the_ramp_ends(harness, parameter, variable, change, minutes):
    for factor in np.linspace(1, 1 + change, minutes * BEATS_PER_MINUTE):
        harness.feed_beat(**{parameter: factor})
        if harness.models.conditions["drift"]:
            break
    evidence = harness.models.conditions["drift"].evidence
    assert (evidence["variable"], harness.conditions) == (variable, ["drift"])
    assert 0.25 < evidence["change_percent"] / (100 * change) < 1


def test_a_change_of_posture_is_no_drift(harness):
    for size in np.linspace(1, 1.2, BEATS_PER_MINUTE // 2):
        harness.feed_beat(size=size)
    harness.feed_beats(15 * BEATS_PER_MINUTE, size=1.2)
    assert harness.conditions == []


@pytest.mark.parametrize(("final", "expected_statuses"), [(1.3, ["settled_drift"]), (1.0, [])])
def test_drift_ends_when_it_plateaus_or_reverts(harness, final, expected_statuses):
    for width in np.append(
        np.linspace(1, 1.3, 10 * BEATS_PER_MINUTE), np.linspace(1.3, final, 4 * BEATS_PER_MINUTE)
    ):
        harness.feed_beat(width=width)
    harness.feed_beats(10 * BEATS_PER_MINUTE, width=final)
    assert (harness.conditions, harness.models.conditions["drift"]) == (["drift"], None)
    assert harness.list_statuses() == ["learnt", *expected_statuses]


def test_trends_come_at_their_interval_and_show_the_slope(harness):
    for width in np.linspace(1, 1.15, 5 * BEATS_PER_MINUTE):
        harness.feed_beat(width=width)
    *_, before, last = [event for event in harness.events if event.type == "trend"]
    assert 10 <= last.t - before.t < 10 + RR_S
    assert last.slopes["QS"] > 3 * abs(last.slopes["RR"])
    assert last.changes_percent["width"] == pytest.approx(14, abs=3)
    assert 10 < last.prediction_error_uv < 20


def test_width_and_amplitude_match_the_naive_implementation():
    harness = ModelHarness(["II"])
    shapes = [
        np.exp(-((PATTERN_TIMES_MS / 14) ** 2)),
        1.05 * np.exp(-((PATTERN_TIMES_MS / 15) ** 2)),
    ]
    for shape in shapes:
        for _ in range(3 * BEATS_PER_MINUTE):
            harness.feed_pattern(shape[None], np.ones(8))
    (old_height, old_width), (height, width) = map(naive.measure_extent, shapes)
    sine = np.sqrt(1 - np.dot(*shapes) ** 2 / np.prod(np.sum(np.square(shapes), axis=1)))
    expected = [100 * (width / old_width - 1), 100 * (height / old_height - 1), 100 * sine]
    last = [event for event in harness.events if event.type == "trend"][-1]
    assert list(last.changes_percent.values()) == pytest.approx(expected, rel=1e-4)


def test_a_width_drift_replaces_an_amplitude_drift(harness):
    for size in np.linspace(1, 0.7, 10 * BEATS_PER_MINUTE):
        harness.feed_beat(size=size)
    assert harness.models.conditions["drift"].evidence["variable"] == "amplitude"
    for step in np.linspace(0, 0.6, 6 * BEATS_PER_MINUTE):  # later, it also raises `morphology`
        harness.feed_beat(size=0.7 - 0.1 * step, width=1 + 0.4 * step)
    assert harness.models.conditions["drift"].evidence["variable"] == "width"
    assert harness.conditions == ["drift", "drift"]


def test_limits_widen_in_noise_and_narrow_again(harness):
    quiet = harness.feed_beat().shape.spe_limit
    noisy = harness.feed_beats(2 * BEATS_PER_MINUTE, noise=0.15, dominant=False)[BEATS_PER_MINUTE:]
    assert np.mean([beat.outlier for beat in noisy]) < 0.1
    assert feed_ectopic_beat(harness).outlier
    assert (
        harness.feed_beats(10 * BEATS_PER_MINUTE)[-1].shape.spe_limit
        < 2 * quiet
        < noisy[-1].shape.spe_limit
    )


def test_score_rows_are_decoded_according_to_their_layout(harness):
    rows = np.zeros(1, SCORES)
    rows["features"] = 1, 2, 3, 4, (7, 0.5), (1, 0.25), (0, 0)
    rows["shape"] = 5, 6, 7, 8, (32, 0.3), (1, 0.2), (2, 0.1)
    rows["prediction_error_uv"], rows["outlier"], rows["has_trend"] = 9, True, True
    rows["trend"] = 10, (0, 0, 0.5), np.arange(11)
    beat, (trend,) = harness.read_scores(rows)
    assert beat.features == Score(1, 2, 3, 4, [Contributor("RR", 0.5), Contributor("RA", 0.25)])
    assert (beat.shape.spe_limit, beat.shape.contributors[0]) == (8, Contributor("V1 -90 ms", 0.3))
    assert (beat.prediction_error_uv, beat.outlier) == (9, True)
    assert (trend.prediction_error_uv, trend.changes_percent["shape"]) == (10, 50)
    assert (trend.slopes["RA"], trend.slopes["PC3"]) == (1, 10)


def test_two_leads_take_under_100_kb(harness):
    assert len(harness.models.take_snapshot()) < 100_000


def test_relearning_on_request(harness):
    harness.feed_beats(20, width=1.9)
    (status,) = harness.models.restart_learning(1234)
    assert (status.status, status.sample) == ("relearning", 1234)
    assert harness.models.learning
    assert harness.models.conditions["morphology"] is None
    beats = harness.feed_beats(BEATS_PER_MINUTE, width=1.9)
    assert (beats[0].outlier, beats[-1].outlier) == (None, False)


@pytest.mark.parametrize("rule", [*RULES, 3])
@pytest.mark.parametrize("limits", ["calibrated", "textbook"])
def test_each_rule_finds_a_known_rank_live(rule, limits):
    harness = ModelHarness(["II"], components=rule, limits=limits)
    patterns = 0.1 * naive.make_low_rank_rows(3, 32, count=1200, noise=0.03)
    patterns += 2 * np.sin(np.arange(32))
    for pattern in patterns:
        harness.feed_pattern(pattern[None], np.ones(8))
    assert harness.models.lead_state["pca"]["components"] == [3]


def test_textbook_limits_match_the_formulas_and_the_false_alarm_rate_on_gaussian_data():
    harness = ModelHarness(["II"], limits="textbook", components=3, memory_beats=1000)
    patterns = 0.1 * naive.make_low_rank_rows(3, 32, count=4000) + 2 * np.sin(np.arange(32))
    shapes = [harness.feed_pattern(pattern[None], np.ones(8)).shape for pattern in patterns][500:]
    assert np.mean([s.t2 > s.t2_limit for s in shapes]) == pytest.approx(0.01, abs=0.007)
    assert np.mean([s.spe > s.spe_limit for s in shapes]) == pytest.approx(0.012, abs=0.008)
    model = harness.models.lead_state["pca"][0]
    last = harness.feed_pattern(patterns[:1], np.ones(8), dominant=False).shape
    assert last.t2_limit == pytest.approx(
        naive.compute_t2_limit(0.99, 3, model["effective_count"]), 0.01
    )
    assert last.spe_limit == pytest.approx(
        naive.compute_spe_limit(0.99, model["eigenvalues"][3:]), 0.01
    )


def test_a_restored_snapshot_gives_identical_scores(harness):
    harness.feed_beats(12, width=1.9)
    restored = ModelHarness()
    restored.models.restore_snapshot(harness.models.take_snapshot())
    restored.time_s = harness.time_s
    assert (
        restored.models.conditions["morphology"]
        == harness.models.conditions["morphology"]
        is not None
    )
    harness.rng, restored.rng = np.random.default_rng(1), np.random.default_rng(1)
    assert restored.feed_beats(3 * BEATS_PER_MINUTE, width=1.9) == harness.feed_beats(
        3 * BEATS_PER_MINUTE, width=1.9
    )


def test_a_snapshot_is_restored_with_the_current_settings(harness):
    restored = ModelHarness(morphology_beats=3)
    restored.models.restore_snapshot(harness.models.take_snapshot())
    restored.feed_beats(3, width=1.9)
    assert restored.models.conditions["morphology"] is not None


def test_a_corrupt_or_mismatched_snapshot_is_rejected(harness):
    with pytest.raises(InputError, match="damaged"):
        ModelHarness().models.restore_snapshot(harness.models.take_snapshot()[:-9])
    with pytest.raises(InputError, match=r"and 2 leads, expected .* and 1 leads"):
        ModelHarness(["II"]).models.restore_snapshot(harness.models.take_snapshot())


def test_the_view_shows_patterns_and_contributions(harness):
    harness.feed_beat(rr_s=2.0)
    view = json.loads(json.dumps(harness.models.get_view(), allow_nan=False))
    first = view["leads"][0]
    np.testing.assert_allclose(first["predicted"], first["template"], atol=0.05)
    np.testing.assert_allclose(first["latest"], first["template"], atol=0.1)
    assert len(view["times_ms"]) == len(first["latest"])
    assert sum(view["contributions"]["spe"].values()) == pytest.approx(1, abs=0.001)
