import _thread
import os
import signal
import threading

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run on every core


@pytest.fixture
def ctrl_c():
    """Presses it after some seconds. A background job starts with the signal ignored, so its handler is put in."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda seconds: threading.Timer(seconds, _thread.interrupt_main).start()
    signal.signal(signal.SIGINT, before)
