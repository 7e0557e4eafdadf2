"""Progress bars on standard error."""

import threading

from tqdm import tqdm

_DELAY_S = 0.5  # shorter tasks show no bar

# tqdm's default lock is a multiprocessing lock, which an interrupted process leaks with a warning.
tqdm.set_lock(threading.RLock())


def create_signal_progress_bar(
    description: str, duration_s: float | None, *, enabled: bool = True
) -> tqdm:
    """Return a bar that counts seconds of signal. It is displayed only on a terminal."""
    bar_format = "{desc}: {n:,.0f} s of signal [{elapsed}]"
    if duration_s:
        bar_format = "{l_bar}{bar}| {n:,.0f}/{total:,.0f} s of signal [{elapsed}<{remaining}]"
    return tqdm(
        desc=description,
        total=duration_s,
        bar_format=bar_format,
        delay=_DELAY_S,
        leave=False,
        disable=None if enabled else True,
    )


def create_record_progress_bar(record_count: int) -> tqdm:
    """Return a bar that counts records. It is disabled unless `record_count` exceeds 1."""
    return tqdm(
        total=record_count,
        unit="record",
        delay=_DELAY_S,
        leave=False,
        disable=None if record_count > 1 else True,
    )
