"""Has a command tidy up when it is told to stop: show the cursor again, and end any daemon of its own."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE_S = 5  # for the tidying


class _Stopped(BaseException):
    """As `KeyboardInterrupt`, for SIGTERM and SIGHUP."""


def _unwind(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.alarm(_PATIENCE_S)  # it ends the process even if a library swallows the exception
    raise _Stopped(number)


@contextmanager
def tidying_up_on_a_stop() -> Iterator[None]:
    """Unwind the block on SIGTERM or SIGHUP, and only then die of that signal."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [each for each in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(each) is signal.SIG_DFL]
    handlers = {number: signal.signal(number, _unwind) for number in numbers if is_main}
    try:
        yield
    except _Stopped as stop:
        signal.raise_signal(*stop.args)
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is _unwind:  # the daemon keeps its own
                signal.signal(number, handler)
