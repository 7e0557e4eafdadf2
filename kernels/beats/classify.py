"""Label a beat from its features, and revise the previous beat's label."""

from kernels.beats.beat_features import FEATURES_SIZE
from kernels.core.jit import Array, Record, kernel
from kernels.core.labels import LABELS, NORMAL, UNKNOWN, VENTRICULAR
from kernels.core.network import infer, softmax
from kernels.core.stack import allocate_on_stack

CLASSES = len(LABELS)
ATRIAL_FIBRILLATION = CLASSES  # index of the classifier's extra output, that rhythm's log-odds
CLASSIFIER_OUTPUTS = CLASSES + 1
UNREADABLE_QUALITY = 0.2
CONFIDENT_PROBABILITY = 0.8  # below UNREADABLE_QUALITY, a less probable abnormal label becomes Q
PACED_PROBABILITY = 0.75
NO_LABEL = -1


@kernel
def classify_beat(networks: Record, features: Array, last_quality: float, beat: Record) -> None:
    """Label `beat` and the previous beat. `features` holds those of both, in that order."""
    logits = allocate_on_stack(CLASSIFIER_OUTPUTS)
    infer(networks.classifier, features[:FEATURES_SIZE], logits)
    beat.atrial_fibrillation = logits[ATRIAL_FIBRILLATION]
    beat.label, beat.ventricular = choose_label(logits[:CLASSES], beat.quality)
    beat.paced = logits[UNKNOWN] > PACED_PROBABILITY  # the network's class Q is a paced beat
    beat.previous_label, beat.previous_ventricular = NO_LABEL, 0.0
    if beat.rr_ms > 0:
        infer(networks.reviser, features, logits[:CLASSES])
        beat.previous_label, beat.previous_ventricular = choose_label(
            logits[:CLASSES], last_quality
        )


@kernel
def choose_label(logits: Array, quality: float) -> tuple[int, float]:
    """Return the most probable label, or Q if uncertain in noise, and the probability of V."""
    softmax(logits)
    label = NORMAL
    for other in range(CLASSES):
        if logits[other] > logits[label]:
            label = other
    is_uncertain = (
        label != NORMAL and quality < UNREADABLE_QUALITY and logits[label] < CONFIDENT_PROBABILITY
    )
    return UNKNOWN if is_uncertain else label, logits[VENTRICULAR]
