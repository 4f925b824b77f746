"""One progress bar for all the devices of a process."""

import threading
from typing import Any

from riemax._core.progress import progress_bar


class Tally:
    """Counts finished instances. Devices report from their own threads, in any order."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bar: Any = None
        self._left = 0

    def start(self, total: int) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar, self._left = progress_bar(total, "batched", "instance"), total

    def add(self, total: int, count: Any) -> None:
        if not count:
            return
        with self._lock:
            # Inside a user's `jit` nobody calls `start`.
            if self._bar is None:
                self.start(total)
            self._bar.update(int(count))
            self._left -= int(count)
            if self._left <= 0:
                self._bar.close()
                self._bar = None
