"""What the fast path tells the scheduler about each stream of a batch."""

import numpy as np

from kernels.core.jit import Array
from monitor.analysis.batch import Batch

ENTRY = np.dtype(
    [
        ("row_index", "i8"),  # in the stream table
        ("start", "i8"),  # of its values in the batch
        ("end", "i8"),
        ("is_recording", "?"),
        ("is_due", "?"),  # needs a wakeup even if the kernels report nothing
    ],
    align=True,
)


def copy_recorded_samples(batch: Batch, entries: Array) -> list[tuple[int, bytes]]:
    """Return the row index and the samples in `batch` of each recorded stream in `entries`."""
    samples, indices = batch.samples.data, entries["is_recording"].nonzero()[0]
    spans = entries.take(indices).tolist()
    return [(row_index, samples[start:end].tobytes()) for row_index, start, end, *_ in spans]
