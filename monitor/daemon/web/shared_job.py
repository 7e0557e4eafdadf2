"""Long jobs whose cost must not grow with the number of clients."""

import asyncio
import time
from collections.abc import Callable


class SharedJob:
    """Runs a job on a thread, one run at a time. Concurrent callers share a result."""

    def __init__(self, job: Callable[[], bytes], max_age_s: float = 0.0) -> None:
        self._job = job
        self._max_age_s = max_age_s
        self._lock = asyncio.Lock()
        self._result = b""
        self._start_time = self._invalidation_time = float("-inf")

    async def get_result(self) -> bytes:
        """Return the result of a run that started at most `max_age_s` before this call."""
        min_start_time = max(time.monotonic() - self._max_age_s, self._invalidation_time)
        # A client's disconnect cannot stop the thread, so it must not release the lock either.
        return await asyncio.shield(self._get_result_since(min_start_time))

    async def _get_result_since(self, min_start_time: float) -> bytes:
        async with self._lock:
            if self._start_time <= min_start_time:
                start_time = time.monotonic()
                self._result = await asyncio.to_thread(self._job)
                self._start_time = start_time
            return self._result

    def invalidate(self) -> None:
        """Discard the result of any run that started before now."""
        self._invalidation_time = time.monotonic()
