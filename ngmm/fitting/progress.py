"""One progress bar for the whole of a long task."""

import sys
import threading
from typing import Any

_PATIENCE = 2.0  # seconds before an "auto" bar appears
_HEARTBEAT = 0.5  # seconds between redraws


class Progress:
    """Use as a context manager. Each `stage` starts the bar afresh.

    A thread keeps the bar's clock running, so that one long step is no silent wait.
    """

    def __init__(self, show: bool | str = "auto") -> None:
        if not (isinstance(show, bool) or (isinstance(show, str) and show == "auto")):
            raise ValueError(f"progress must be 'auto', True or False, not {show!r}.")
        self._bar: Any = None
        self._done, self._lock = threading.Event(), threading.Lock()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        if show is True or (show == "auto" and _is_watched()):
            from tqdm.auto import tqdm

            delay = 0 if show is True else _PATIENCE
            self._bar = tqdm(
                desc="Fitting", delay=delay, leave=show is True, miniters=0, smoothing=0
            )

    def stage(self, label: str, total: int | None = None) -> None:
        if self._bar is not None:
            self._bar.set_description_str(label, refresh=False)
            self._bar.total, self._bar.n, self._bar.last_print_n = total, 0, 0

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(steps)

    def _beat(self) -> None:
        while not self._done.wait(_HEARTBEAT):
            self.advance(0)

    def __enter__(self) -> "Progress":
        if self._bar is not None:
            self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._done.set()
            self._heart.join()
            self._bar.close()


def _is_watched() -> bool:
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return terminal or "ipykernel" in sys.modules
