"""Runs several pieces of work on one dataset at once, so that they share its passes.

Each piece is ordinary code in a thread of its own. When it asks for a pass it waits until all the
others have asked too, or have ended. One Spark job then answers them all.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from sparkrate.compute.dataset import Dataset

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")


def sharing_passes(dataset: Dataset[T], pieces: Sequence[Callable[[Dataset[T]], U]]) -> list[U]:
    """What each piece returns, when it is given its own view of the dataset."""
    passes = _Passes(dataset, len(pieces))

    def run(piece: Callable[[Dataset[T]], U]) -> U:
        try:
            return piece(_View(passes, lambda item: item))
        except BaseException as error:
            passes.fail(error)
            raise
        finally:
            passes.leave()

    with ThreadPoolExecutor(len(pieces)) as pool:
        futures = [pool.submit(copy_context().run, run, piece) for piece in pieces]
        passes.serve()
        return [future.result() for future in futures]


class _Passes:
    """The caller's thread makes the passes, since it has the SparkSession and its job settings."""

    def __init__(self, dataset: Dataset[Any], running: int) -> None:
        self.dataset, self._running = dataset, running
        self._requests: list[tuple[Any, Any, Future[Any]]] = []
        self._error: BaseException | None = None
        self._changed = threading.Condition()

    def ask(self, of_item: Any, merge: Any) -> Any:
        answer: Future[Any] = Future()
        with self._changed:
            if self._error is not None:
                raise self._error
            self._requests.append((of_item, merge, answer))
            self._changed.notify()
        return answer.result()

    def leave(self) -> None:
        with self._changed:
            self._running -= 1
            self._changed.notify()

    def fail(self, error: BaseException) -> None:
        """Ends the other pieces at their next pass."""
        with self._changed:
            self._error = self._error or error
            for _, _, answer in self._requests:
                answer.set_exception(self._error)
            self._requests = []

    def serve(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: len(self._requests) == self._running)
                    if not self._requests:
                        return
                    functions, merges, answers = zip(*self._requests, strict=True)
                results = self.dataset.reduce(partial(_of_item, functions), partial(_merge, merges))
                self._requests = []  # no piece is awake to see this
                for answer, result in zip(answers, results, strict=True):
                    answer.set_result(result)
        except BaseException as error:
            self.fail(error)
            raise


def _of_item(functions: Sequence[Any], item: Any) -> list[Any]:
    return [function(item) for function in functions]


def _merge(merges: Sequence[Any], left: list[Any], right: list[Any]) -> list[Any]:
    return [merge(*both) for merge, *both in zip(merges, left, right, strict=True)]


def _composed(first: Any, second: Any, item: Any) -> Any:
    return second(first(item))


class _View(Dataset[T]):
    """One piece's items, which are worked out from the dataset's in every pass."""

    def __init__(self, passes: _Passes, of_source: Callable[[Any], T]) -> None:
        self._passes, self._of_source = passes, of_source
        self.workspace = passes.dataset.workspace

    def reduce(self, of_item: Callable[[T], U], merge: Callable[[U, U], U]) -> U:
        result: U = self._passes.ask(partial(_composed, self._of_source, of_item), merge)
        return result

    def map(self, of_item: Callable[[T], U]) -> Dataset[U]:
        return _View(self._passes, partial(_composed, self._of_source, of_item))

    def transform(self, of_partition: Callable[[Iterator[T]], Iterable[U]]) -> Dataset[U]:
        return self._alone().transform(of_partition)

    def shuffle(
        self,
        split: Callable[[T], Iterable[tuple[int, U]]],
        join: Callable[[list[U]], V],
        buckets: int,
    ) -> Dataset[V]:
        return self._alone().shuffle(split, join, buckets)

    def __iter__(self) -> Iterator[T]:
        return iter(self._alone())

    def union(self, other: Dataset[T]) -> Dataset[T]:
        return self._alone().union(other)

    def _alone(self) -> Dataset[T]:
        return self._passes.dataset.map(self._of_source)
