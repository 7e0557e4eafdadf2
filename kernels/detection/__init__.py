"""Stage 2: classify the peaks of the envelope as beats or non-beats."""
