"""Putting off SIGTERM and Ctrl-C until the run is saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from cf_jax.training import hosts


@contextlib.contextmanager
def signals_deferred() -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether any host was told to stop.

    When the block ends, the signal goes to the handler that it was meant for, and then the
    program exits. A second Ctrl-C does not wait.
    """
    caught: list[int] = []
    before: dict[int, Any] = {}

    def deliver(number: int, frame: FrameType | None) -> None:
        if callable(before.get(number)):
            before[number](number, frame)
        raise SystemExit(128 + number)

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in caught:
            deliver(number, frame)
        caught.append(number)

    def told_to_stop() -> bool:
        numbers = [int(x) for x in hosts.gathered(str(caught[0]) if caught else "") if x]
        caught.extend(numbers[:1])
        return bool(numbers)

    # Python lets only the main thread set a handler, and cannot put back one that it did not set.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                before[number] = signal.signal(number, note)
    try:
        yield told_to_stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        deliver(caught[0], None)
