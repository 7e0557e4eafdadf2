"""The names under which earlier releases stored the fields of a snapshot.

Each table maps stored names to current names, and is keyed by the current name of the record that
contains the fields. A stored name must never be reused for another field of that record.
"""

RENAMED_KERNEL_FIELDS = {
    "autoregression": {
        "departures": "residuals",
    },
    "axis": {
        "departures": "feature_offsets",
        "excused": "accepted_log_gain",
    },
    "beats": {
        "home_lead": "primary_lead",
        "home_outshone": "primary_worse_count",
        "last_was_ordinary": "last_was_normal",
        "lately_fibrillating": "mean_fibrillation_score",
    },
    "clinical": {
        "qtc_announced": "qtc_reported",
        "st_announced": "st_reported",
        "st_excused": "st_is_rate_related",
    },
    "detector": {
        "highest_passed": "highest_rejected",
        "judged": "classified",
        "last_sure_beat": "last_confident_beat",
        "median_spread": "median_deviation",
        "passed_shape": "best_rejected_shape",
        "runner_up": "search_back_peak",
        "wake": "post_beat_envelope",
    },
    "drift": {
        "excused": "axis_shift_offsets",
        "renamed": "restart_pending",
        "settled_share": "plateau_progress",
        "settled_since_s": "plateau_since_s",
    },
    "finding": {
        "usual": "typical",
    },
    "lead_state": {
        "broad": "coarse_product",
        "chances": "probabilities",
        "clutter": "noise_power",
        "garbled_s": "corrupt_s",
        "held_mv": "blank_level_mv",
        "held_until": "blank_until",
        "likeness": "correlation",
        "lowest_mv": "low_amplitude_mv",
        "mirroring": "half_cycle_symmetry",
        "restoring": "cutoff_boost",
        "sharp": "fine_product",
        "sight": "state",
        "sight_s": "state_s",
        "sketch_support": "filter_support",
        "sketches": "matched_filters",
        "stirred": "has_activity",
        "swung_mv": "largest_excursion_mv",
        "swung_s": "excursion_s",
        "t_waves": "t_wave_count",
        "tallest_mv": "high_amplitude_mv",
        "too_many_until": "burst_until",
        "trust": "reliability",
        "usual_beats": "dominant_beat_count",
        "usual_filter": "dominant_filter",
        "usual_interference_mv": "typical_interference_mv",
        "usual_p_correlation": "typical_p_correlation",
        "usual_p_likeness": "typical_p_correlation",
        "usual_p_residual": "typical_p_residual",
        "usual_qrs_mismatch": "typical_qrs_mismatch",
        "usual_sketch": "dominant_filter",
        "usual_slope_mismatch": "typical_slope_mismatch",
        "usual_t_change": "typical_t_change",
        "usual_t_wave": "dominant_t_wave",
        "waiting_quality": "pending_quality",
    },
    "match": {
        "dominant_likeness": "dominant_correlation",
        "likeness": "correlation",
    },
    "morphology": {
        "evidence": "changed_count",
        "blame": "contributions",
    },
    "options": {
        "st_share": "st_limit_fraction",
    },
    "pattern": {
        "odd": "is_non_dominant",
    },
    "pca": {
        "spare_mean": "alternate_mean",
    },
    "peak": {
        "description": "features",
    },
    "pending_beat": {
        "is_usual": "is_dominant",
        "p_lead": "p_onset_offset",
        "steady_end": "smoothed_end",
        "steady_onset": "smoothed_onset",
        "t_end_uses": "cache_uses_left",
        "usual_beats": "dominant_beat_count",
        "usual_end": "median_end",
        "usual_onset": "median_onset",
        "usual_t_end": "cached_t_end",
        "usual_t_peak": "cached_t_peak",
    },
    "qtc": {
        "ceiling": "absolute_limit",
    },
    "rhythm": {
        "alternating": "alternating_fraction",
        "patterned": "repeating_fraction",
        "punctual": "on_time_fraction",
        "unbroken": "contiguous_count",
    },
    "search_back_peak": {
        "description": "features",
    },
    "second_shape": {
        "spare_seen_s": "alternate_last_s",
    },
    "series": {
        "wandering": "random_walk_variance",
    },
    "signal_state": {
        "is_blind": "has_no_usable_lead",
        "is_garbled": "is_corrupt",
        "only_hum": "is_only_interference",
        "unwatched_s": "no_patient_s",
    },
    "sinus": {
        "waited": "non_sinus_count",
    },
    "source": {
        "bend_lag": "curvature_lag",
        "half_pulse": "pulse_half_width",
    },
    "st": {
        "ceiling": "absolute_limit",
    },
    "st_rate": {
        "is_excused": "is_rate_related",
    },
    "state": {
        "estranged_s": "outlying_s",
        "learnt": "is_trained",
        "misfits": "misfit_count",
        "outlook": "clinical",
        "second": "second_shape",
        "tempered": "clipped_features",
    },
    "stream_state": {
        "found": "detections",
        "seconds": "signal_state",
        "waiting_beat": "pending_beat",
    },
    "t_window": {
        "bins_a_qt": "qt_scale_bins",
    },
    "templates": {
        "pauses": "pause_count",
    },
}

# Applied to the alarms' snapshots of versions 1 and 2.
RENAMED_ALARM_FIELDS = {
    "alarms": {
        "fresh_s": "inherited_age_s",
        "held_until": "inhibited_until",
        "standing": "lifecycle",
    },
    "brady": {
        "beyond": "violation_timer",
        "hovering": "near_limit_timer",
        "is_watching": "is_tracking",
        "recovered": "recovery_timer",
    },
    "ectopy": {
        "last_break": "last_gap_sample",
        "last_seen": "last_match_samples",
        "ventricular": "pvc_samples",
    },
    "episode_series": {
        "ended": "end_sample",
        "episodes": "episode_count",
    },
    "history": {
        "atrial_fibrillation": "af_log_odds",
        "last_beat": "last_beat_sample",
        "last_pulse": "last_pulse_sample",
        "last_read": "last_reliable_sample",
        "last_unsure": "last_uncertain_sample",
    },
    "irregular": {
        "onset": "onset_timer",
    },
    "last_second": {
        "garbled_leads": "corrupt_leads",
    },
    "lead_off": {
        "attached_s": "connected_s",
        "lost_s": "disconnected_s",
        "onset": "onset_sample",
    },
    "lifecycle": {
        "held": "retained",
        "inherited": "inherited_ids",
    },
    "near_limit_timer": {
        "since": "start_sample",
    },
    "no_capture": {
        "last_failure": "last_failure_sample",
        "last_unanswered": "last_uncaptured_sample",
    },
    "noise": {
        "onset": "onset_sample",
    },
    "onset_timer": {
        "since": "start_sample",
    },
    "recovery_timer": {
        "since": "start_sample",
    },
    "silence": {
        "ceiling": "max_priority",
    },
    "standstill": {
        "hidden_s": "obscured_s",
        "last_doubt": "last_obscured_sample",
        "last_pause": "last_pause_sample",
        "since": "start_sample",
    },
    "svt": {
        "is_running": "is_in_run",
        "last_fibrillating": "last_af_sample",
        "last_run": "last_run_sample",
        "last_unusual": "last_aberrant_sample",
    },
    "tachy": {
        "beyond": "violation_timer",
        "hovering": "near_limit_timer",
        "is_watching": "is_tracking",
        "recovered": "recovery_timer",
    },
    "ventricular_run": {
        "count": "run_length",
        "last_run": "last_run_sample",
    },
    "vfib": {
        "onset": "onset_sample",
        "possible_s": "borderline_s",
        "unlikely_s": "absent_s",
    },
    "violation_timer": {
        "since": "start_sample",
    },
    "vtach": {
        "beats": "run_beats",
        "broad_s": "wide_complex_s",
        "last_met": "last_detection_sample",
        "strays": "interruption_beats",
        "waiting": "pending_condition",
        "waiting_since": "pending_since_sample",
        "waveform": "waveform_probabilities",
    },
}
