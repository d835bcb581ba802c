"""Notice Ctrl-C from any thread.

Python raises `KeyboardInterrupt` in the main thread only. While a program with callbacks runs, that thread
may be waiting inside XLA, which then calls back from threads of its own.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def watching() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether Ctrl-C was pressed. The main thread still gets its exception."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    (reader, writer), received = socket.socketpair(), bytearray()

    def is_pressed() -> bool:
        with contextlib.suppress(OSError):  # nothing has come
            received.extend(reader.recv(256))
        return signal.SIGINT in received

    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno())  # Python writes each signal's number there at once
        try:
            yield is_pressed
        finally:
            signal.set_wakeup_fd(earlier)
            is_pressed()
            if received and earlier != -1:  # an event loop was waiting for these
                with contextlib.suppress(OSError):
                    os.write(earlier, received)
