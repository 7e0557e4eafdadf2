"""Classify each lead in each second as active, flat, disturbed, detached or absent."""

from kernels.conditioning.condition import CONSTANT
from kernels.conditioning.wavelet import ENVELOPE_LAG
from kernels.core.jit import Array, Record, kernel
from kernels.core.ring import read_ring
from kernels.core.stack import allocate_on_stack
from kernels.core.timebase import RATE_HZ, RING_MASK, TICK_SAMPLES
from kernels.core.vectors import fill, find_min_max
from kernels.detection.quality import NOISE_TICKS, measure_lead_quality, measure_noise_floor
from kernels.signal_quality.contact import (
    has_interference,
    has_spikes,
    learn_interference,
    measure_contact,
    measure_excursion_mv,
)
from kernels.signal_quality.waveform import (
    ARTEFACT,
    BEATS,
    FIBRILLATION,
    QUIET,
    TACHYCARDIA,
    WAVEFORM_CLASSES,
    WAVEFORM_WINDOW,
    classify_waveform,
    extract_waveform,
    find_cycle,
)

# ABSENT is missing, railed or corrupt. DETACHED is flat ever since a baseline excursion.
ACTIVE, FLAT, DISTURBED, DETACHED, ABSENT = range(5)

QUIET_FLOOR = 0.13  # fraction of the level; normal beats on a lower noise floor need no network
# Peak-to-peak amplitudes.
OPEN_CIRCUIT_MV = 0.01  # a lead on the skin always has more
FLAT_MV = 0.15  # only the smallest QRS fits in less
SMALL_MV = 0.6  # P waves or baseline wander
MAX_FLAT_MV = 1.2  # more is motion or chest compressions
MIN_QRS_ACTIVITY = 0.5  # fraction of the level; P waves alone stay below it
TYPICAL_ACTIVITY_RANGE = 0.8, 1.25
STABLE_STATE_S = 2  # of activity, to cancel an excursion; or of flatness, to ignore one

# A baseline excursion that is too brief to shift the level must exceed both of these.
TRANSIENT_MV = 5.0
TRANSIENT_ACTIVITY = 3.0
# An excursion that is this large and this brief may be a defibrillator's shock.
SHOCK_MV = 10.0
SHOCK_S = 4

MIN_CYCLE_CORRELATION = 0.6  # of one cycle with the next, for the waveform to have a rate
# A monomorphic rhythm is tachycardia up to about 220 bpm, or if the network favours that class.
TACHYCARDIA_BPM = 226.0
MONOMORPHIC_CORRELATION = 0.95
NEARLY_MONOMORPHIC_CORRELATION = 0.84  # sufficient if tachycardia has PLAUSIBLE_PROBABILITY
PLAUSIBLE_PROBABILITY = 0.1
SINE_SYMMETRY = 0.985  # half-cycle symmetry of flutter
MAX_QRS_SYMMETRY = 0.6  # no train of QRS complexes has more
MIN_FIBRILLATION_MV = 0.09  # defibrillators treat waves under about 0.1 mV as asystole
FLUTTER_BPM = 270.0  # a faster ventricular rhythm is flutter, whatever its shape
MAX_COUNTABLE_BPM = 310.0  # the detector counts up to 300, and a cycle is measured to 3 %
# A clipped waveform is motion, unless it repeats faster than a walker steps: a large ventricular
# rhythm clips too.
MAX_STEP_BPM = 140.0
FAST_CYCLE_HOLD_S = 10  # after two such seconds in a row, since fibrillation repeats in spells
_SECOND_SAMPLES = NOISE_TICKS * TICK_SAMPLES

LEAD_STATE_FIELDS = [
    ("recent_quality", "f4"),
    ("state", "i8"),
    ("state_s", "i8"),  # consecutive seconds in that state
    ("excursion_s", "i8"),  # seconds with a baseline excursion since the last cardiac activity
    ("largest_excursion_mv", "f4"),  # the largest of them
    ("has_shown_heart", "?"),
    ("is_too_fast", "?"),  # its QRSs repeat faster than the detector can count
    ("amplitude_mv", "f4"),
    ("activity", "f4"),  # the envelope's maximum, where the typical QRS has 1
    ("probabilities", "f4", WAVEFORM_CLASSES),
    ("cycle_bpm", "f4"),  # 0 if it does not repeat
    ("repetition", "f4"),
    ("had_fast_cycle", "?"),  # above MAX_STEP_BPM, in the last second
    ("fast_cycle_hold_s", "i8"),  # counts down
    ("half_cycle_symmetry", "f4"),
    ("wave_mv", "f4"),  # the amplitude of continuous waves
]


@kernel
def classify_lead(stream: Record, network: Record, lead: Record, raw: Array, now: int) -> None:
    """Set `lead.state`, and the measures behind it, for the second before sample `now`."""
    measure_contact(stream.source, lead, raw, now)
    fill(lead.probabilities, 0)
    lead.recent_quality = lead.amplitude_mv = lead.activity = lead.cycle_bpm = lead.repetition = 0
    lead.is_too_fast, state, has_beats = False, ABSENT, has_recent_beat(stream.beats, now)
    if lead.corrupt_s:
        state = ABSENT
    elif lead.contributing:
        _analyse_waveform(network, lead, now, has_beats, stream.beats.last_was_normal)
        if lead.cycle_bpm > MAX_COUNTABLE_BPM and lead.amplitude_mv > 5 * OPEN_CIRCUIT_MV:
            are_beats = (
                lead.probabilities[BEATS] > 0.5 and lead.half_cycle_symmetry < MAX_QRS_SYMMETRY
            )
            lead.is_too_fast = are_beats or has_spikes(stream.source, lead, raw, now)
        _exempt_clipped_rhythm(lead)
        state = _choose_state(lead)
    elif lead.usable:
        state = FLAT if lead.status[(now - 1) & RING_MASK] == CONSTANT else DISTURBED
    if state == ACTIVE and has_beats:
        lead.has_shown_heart = True
        learn_interference(lead)
    state = _adjust_state_for_excursions(
        lead, state, has_beats, stream.signal_state.shock_watch_s > 0
    )
    lead.state, lead.state_s = state, lead.state_s + 1 if state == lead.state else 1


@kernel
def has_recent_beat(beats: Record, now: int) -> bool:
    """Return whether a beat occurred, or was decided, in the second before sample `now`."""
    return now - beats.last_r < 1.3 * RATE_HZ


@kernel
def _analyse_waveform(
    network: Record, lead: Record, now: int, has_beats: bool, last_was_normal: bool
) -> None:
    newest = now // TICK_SAMPLES - 1 - ENVELOPE_LAG
    lead.recent_quality = measure_lead_quality(lead, newest, has_beats)
    low, high = _find_ring_min_max(lead.ecg, now, allocate_on_stack(_SECOND_SAMPLES))
    lead.amplitude_mv = high - low
    lead.activity = (
        _find_ring_min_max(lead.envelope, newest + 1, allocate_on_stack(NOISE_TICKS))[1]
        / lead.level
    )
    is_clear = (
        lead.activity > MIN_QRS_ACTIVITY
        and measure_noise_floor(lead, newest) < QUIET_FLOOR * lead.level
    )
    if has_beats and last_was_normal and is_clear:
        lead.probabilities[BEATS] = 1
    else:
        window = allocate_on_stack(WAVEFORM_WINDOW)
        lead.wave_mv = extract_waveform(lead.ecg, now, window)
        classify_waveform(network, window, lead.probabilities)
        cycle_bpm, lead.repetition, lead.half_cycle_symmetry = find_cycle(window)
        lead.cycle_bpm = cycle_bpm if lead.repetition > MIN_CYCLE_CORRELATION else 0.0
        _apply_clinical_definitions(lead)


@kernel
def _apply_clinical_definitions(lead: Record) -> None:
    """Override the network where clinical practice defines a class by amplitude or rate."""
    probabilities, is_sine = lead.probabilities, lead.half_cycle_symmetry > SINE_SYMMETRY
    if lead.wave_mv < MIN_FIBRILLATION_MV:
        _move_probability(probabilities, FIBRILLATION, QUIET)
    elif lead.cycle_bpm > FLUTTER_BPM:
        _move_probability(probabilities, TACHYCARDIA, FIBRILLATION)
    elif (lead.cycle_bpm < TACHYCARDIA_BPM or probabilities[TACHYCARDIA] > 0.5) and not is_sine:
        is_plausible = probabilities[TACHYCARDIA] > PLAUSIBLE_PROBABILITY
        if lead.repetition > (
            NEARLY_MONOMORPHIC_CORRELATION if is_plausible else MONOMORPHIC_CORRELATION
        ):
            _move_probability(probabilities, FIBRILLATION, TACHYCARDIA)


@kernel
def _move_probability(probabilities: Array, source: int, target: int) -> None:
    probabilities[target] += probabilities[source]
    probabilities[source] = 0


@kernel
def _exempt_clipped_rhythm(lead: Record) -> None:
    """Reset `lead.is_clipped` while the waveform may be a ventricular rhythm instead of motion."""
    has_fast_cycle = lead.cycle_bpm > MAX_STEP_BPM
    if has_fast_cycle and lead.had_fast_cycle:
        lead.fast_cycle_hold_s = FAST_CYCLE_HOLD_S
    else:
        lead.fast_cycle_hold_s = max(lead.fast_cycle_hold_s - 1, 0)
    lead.had_fast_cycle = has_fast_cycle
    lead.is_clipped &= not lead.fast_cycle_hold_s


@kernel
def _choose_state(lead: Record) -> int:
    probabilities = lead.probabilities
    if lead.is_too_fast:
        return _override_class(probabilities, BEATS, ACTIVE)
    if lead.is_clipped:
        lead.recent_quality = 0
        return _override_class(probabilities, ARTEFACT, DISTURBED)
    # Mains interference on an open lead has a small oscillation that can resemble a rhythm.
    is_large = lead.amplitude_mv > 2 * lead.interference_mv
    ventricular = probabilities[FIBRILLATION] + probabilities[TACHYCARDIA]
    if has_interference(lead) and probabilities[BEATS] + ventricular * is_large < 0.5:
        return _override_class(probabilities, ARTEFACT, DISTURBED)
    is_small = lead.has_shown_heart and lead.activity < MIN_QRS_ACTIVITY
    may_be_beats = not is_small and lead.amplitude_mv > 3 * OPEN_CIRCUIT_MV
    if (
        probabilities[FIBRILLATION]
        + probabilities[TACHYCARDIA]
        + probabilities[BEATS] * may_be_beats
        > 0.5
    ):
        return ACTIVE
    max_flat_mv = MAX_FLAT_MV if probabilities[QUIET] > 0.5 else SMALL_MV if is_small else FLAT_MV
    return FLAT if lead.amplitude_mv < max_flat_mv else DISTURBED


@kernel
def _override_class(probabilities: Array, waveform_class: int, state: int) -> int:
    fill(probabilities, 0)
    probabilities[waveform_class] = 1
    return state


@kernel
def _adjust_state_for_excursions(
    lead: Record, state: int, has_beats: bool, expects_shock: bool
) -> int:
    """Return `state`, or DETACHED if it is flat since an excursion that cannot be a shock."""
    excursion, is_stable = measure_excursion_mv(lead), lead.state_s >= STABLE_STATE_S
    if lead.amplitude_mv > TRANSIENT_MV and lead.activity > TRANSIENT_ACTIVITY:
        excursion = max(excursion, lead.amplitude_mv)
    # A slow heart is never active for two consecutive seconds, so one typical beat is sufficient.
    is_typical = has_beats and TYPICAL_ACTIVITY_RANGE[0] < lead.activity < TYPICAL_ACTIVITY_RANGE[1]
    shows_heart = state == ACTIVE and (is_typical or (lead.state == ACTIVE and is_stable))
    if expects_shock or (shows_heart and not excursion):
        lead.excursion_s, lead.largest_excursion_mv = 0, 0.0
    elif excursion and not (lead.state == FLAT and is_stable):
        lead.excursion_s, lead.largest_excursion_mv = (
            lead.excursion_s + 1,
            max(lead.largest_excursion_mv, excursion),
        )
    if state != FLAT or not lead.excursion_s:
        return state
    if (
        lead.largest_excursion_mv >= SHOCK_MV
        and lead.excursion_s <= SHOCK_S
        and lead.amplitude_mv > OPEN_CIRCUIT_MV / 2
    ):
        return DISTURBED if excursion else FLAT
    return DETACHED


@kernel
def _find_ring_min_max(ring: Array, stop: int, buffer: Array) -> tuple[float, float]:
    read_ring(ring, stop - len(buffer), buffer)
    return find_min_max(buffer, 0, len(buffer))
