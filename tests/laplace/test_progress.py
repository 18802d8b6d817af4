"""No wait is silent."""

import io
import threading

from ngmm.fitting import progress


def test_a_bar_appears_during_one_long_step(monkeypatch):
    drawn = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "Fitting" in text:
                drawn.set()
            return super().write(text)

    monkeypatch.setattr("sys.stderr", Terminal())
    monkeypatch.setattr(progress, "_PATIENCE", 0.05)
    monkeypatch.setattr(progress, "_HEARTBEAT", 0.01)
    with progress.Progress():
        assert drawn.wait(30)
