"""Running single-threaded steps, as many of Polars are, on several cores."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import polars as pl

Item = TypeVar("Item")
Result = TypeVar("Result")

# With less work than this each, starting threads costs more than they save.
ROWS_PER_THREAD = 100_000
MAX_THREADS = 8


def threads_for(rows: int, is_light: bool = False) -> int:
    """Light work takes some ten nanoseconds a row."""
    shares = rows // (ROWS_PER_THREAD * (5 if is_light else 1))
    return max(1, min(shares, pl.thread_pool_size(), MAX_THREADS))


def together(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Each job's result. The first job runs in this thread, and no thread outlives the call."""
    if len(jobs) == 1:
        return [jobs[0]()]
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]


def mapped_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], in_turn: bool = False
) -> Iterator[Result]:
    """Like `map`, but other threads work on the next items while the caller uses a result."""
    depth = min(pl.thread_pool_size(), MAX_THREADS // 2)
    with ThreadPoolExecutor(1 if in_turn else depth) as pool:
        started: deque[Future[Result]] = deque()
        for item in items:
            started.append(pool.submit(function, item))
            # Only one, or the threads would stand idle while the caller used up all results.
            if len(started) > depth or started[0].done():
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def fetched_ahead(items: Iterator[Item]) -> Generator[Item, None, None]:
    """The same items, each fetched by another thread while the caller uses the one before."""

    def fetch() -> list[Item]:
        return list(islice(items, 1))

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(fetch)
        while fetched := coming.result():
            coming = pool.submit(fetch)
            yield fetched.pop()
