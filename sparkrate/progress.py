"""Names and times the stages of a run."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("sparkrate")
_stage = ContextVar("stage", default="Working")


def report_pass(number: int) -> None:
    log.debug("%s: pass %d over the data", _stage.get(), number)


class Stages:
    """Logs each stage as it starts and ends, and keeps its seconds for `runs`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        _stage.set(name)
        log.debug("%s", name)
        started = time.perf_counter()
        yield
        seconds = time.perf_counter() - started
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        log.info("%s: %.1f s", name, seconds)
