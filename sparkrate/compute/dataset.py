"""A collection that is worked on in parallel, and its form on the driver."""

from __future__ import annotations

import functools
import sys
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from sparkrate.compute.machine import cores
from sparkrate.progress import report_pass
from sparkrate.stats.block import add

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")

_THREAD_NAME = "sparkrate worker"


class NoItems(Exception):
    """A dataset has nothing to merge, as when a DataFrame is empty."""


@dataclass
class Workspace:
    """What the datasets of one run share: a count of passes, and what to free at the end."""

    passes: int = 0
    cleanup: ExitStack = field(default_factory=ExitStack)
    may_cache: bool = True
    scratch_schema: str | None = None  # None for the session's current schema
    # What must hold before executors start on the run. Each is checked once.
    executor_checks: list[Callable[[], None]] = field(default_factory=list)

    def count_pass(self) -> None:
        self.passes += 1
        report_pass(self.passes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, ()  # what is shipped to an executor starts afresh


class Dataset(ABC, Generic[T]):
    workspace: Workspace

    @abstractmethod
    def reduce(self, of_item: Callable[[T], U], merge: Callable[[U, U], U]) -> U:
        """One pass. Only the merged result reaches the caller."""

    @abstractmethod
    def map(self, of_item: Callable[[T], U]) -> Dataset[U]:
        """For cheap functions: on executors, it runs again in every pass."""

    @abstractmethod
    def transform(self, of_partition: Callable[[Iterator[T]], Iterable[U]]) -> Dataset[U]:
        """Runs once, and keeps the result."""

    @abstractmethod
    def shuffle(
        self,
        split: Callable[[T], Iterable[tuple[int, U]]],
        join: Callable[[list[U]], V],
        buckets: int,
    ) -> Dataset[V]:
        """Splits each item into pieces by bucket, and joins each bucket's pieces."""

    @abstractmethod
    def __iter__(self) -> Iterator[T]:
        """Brings the items to this process, one at a time."""

    @abstractmethod
    def union(self, other: Dataset[T]) -> Dataset[T]:
        """The items of both. Those of a `LocalDataset` move to where the others are."""

    def on_driver(self) -> LocalDataset[T]:
        return LocalDataset(list(self), self.workspace)

    def sum(self, of_item: Callable[[T], U]) -> U:
        return self.reduce(of_item, add)


class LocalDataset(Dataset[T]):
    """Items in the driver's memory. NumPy and Arrow let go of the GIL, so threads suffice."""

    def __init__(self, items: Sequence[T], workspace: Workspace) -> None:
        self.items = list(items)
        self.workspace = workspace

    def reduce(self, of_item: Callable[[T], U], merge: Callable[[U, U], U]) -> U:
        self.workspace.count_pass()
        if not self.items:
            raise NoItems
        return functools.reduce(merge, in_threads(of_item, self.items))

    def map(self, of_item: Callable[[T], U]) -> LocalDataset[U]:
        return LocalDataset(list(in_threads(of_item, self.items)), self.workspace)

    def transform(self, of_partition: Callable[[Iterator[T]], Iterable[U]]) -> LocalDataset[U]:
        threads = min(cores(), len(self.items))
        partitions = [self.items[first::threads] for first in range(threads)]
        results = in_threads(lambda items: list(of_partition(iter(items))), partitions)
        return LocalDataset([item for result in results for item in result], self.workspace)

    def shuffle(
        self,
        split: Callable[[T], Iterable[tuple[int, U]]],
        join: Callable[[list[U]], V],
        buckets: int,
    ) -> LocalDataset[V]:
        by_bucket: dict[int, list[U]] = defaultdict(list)
        for pieces in in_threads(lambda item: list(split(item)), self.items):
            for bucket, piece in pieces:
                by_bucket[bucket].append(piece)
        joined = in_threads(lambda bucket: join(by_bucket.pop(bucket)), sorted(by_bucket))
        return LocalDataset(list(joined), self.workspace)

    def __iter__(self) -> Iterator[T]:
        return iter(self.items)

    def union(self, other: Dataset[T]) -> Dataset[T]:
        if isinstance(other, LocalDataset):
            return LocalDataset([*self.items, *other.items], self.workspace)
        return other.union(self)

    def on_driver(self) -> LocalDataset[T]:
        return self


def in_threads(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    with one_blas_thread():
        if len(items) <= 1 or cores() == 1 or _has_its_own_core():
            yield from map(function, items)
        else:
            context = copy_context()  # which names the stage in reports of progress
            yield from _pool().map(lambda item: context.copy().run(function, item), items)


def _has_its_own_core() -> bool:
    """An executor's task has one core. So has a thread of the pool, which must not wait for it."""
    if threading.current_thread().name.startswith(_THREAD_NAME):
        return True
    pyspark = sys.modules.get("pyspark")
    return pyspark is not None and pyspark.TaskContext.get() is not None


def one_blas_thread() -> AbstractContextManager[Any]:
    """Every core has a task already, so more threads would only contend."""
    return _controller().limit(limits=1)


@functools.cache
def _controller() -> ThreadpoolController:
    # Once glibc has freed an array this large, it keeps smaller ones on its heap. Otherwise
    # each temporary of a pass is mapped afresh, and page faults outweigh the arithmetic.
    np.empty(30 * 2**20, np.uint8)
    return ThreadpoolController()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix=_THREAD_NAME)
