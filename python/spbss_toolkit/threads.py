"""NumPy's work in several threads. A standard pool would fail where no thread can be started."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")


def _pop(shared: list[T]) -> T | None:
    """Take the last item of a list that other threads take from too, if there is one."""
    try:
        return shared.pop()
    except IndexError:
        return None


def in_threads(task: Callable[[T], U], items: Sequence[T], threads: int) -> Iterator[U]:
    """Yield the results in order. The tasks should spend their time outside the GIL."""
    if threads == 1:
        yield from map(task, items)
        return
    for begin in range(0, len(items), step := 4 * threads):  # so that few results wait
        yield from _map_at_once(task, items[begin : begin + step], threads)


def _map_at_once(task: Callable[[T], U], items: Sequence[T], threads: int) -> list[U]:
    """The caller works too, and does so alone if no thread can be started."""
    pending, failures = list(enumerate(items))[::-1], list[BaseException]()
    results: dict[int, U] = {}

    def work() -> None:
        try:
            while taken := _pop(pending):
                results[taken[0]] = task(taken[1])
        except BaseException as error:
            pending.clear()
            failures.append(error)

    helpers = []
    try:
        with suppress(RuntimeError):  # no thread to spare, or the interpreter is exiting
            for _ in range(min(threads, len(items)) - 1):
                (helper := threading.Thread(target=work)).start()
                helpers.append(helper)
        work()
    finally:
        pending.clear()
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]
    return [results[i] for i in range(len(items))]
