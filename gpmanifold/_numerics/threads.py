"""Running independent pieces of work on as many threads as torch is allowed."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")
# A `parallel_map` that runs inside another may use only its own part of the threads, which is kept here.
_share = threading.local()


def thread_count() -> int:
    """How many threads the caller may use: torch's number, or a share of it inside a `parallel_map`."""
    return getattr(_share, "threads", None) or torch.get_num_threads()


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. No thread outlives the call, so forking is safe, and none waits for another.

    Items are begun in order, by whichever thread is free, the caller's included. After an error no more are begun.
    """
    allowed = thread_count()
    workers = min(allowed, len(items))
    if workers <= 1:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    queue, lock = enumerate(items), threading.Lock()

    def work() -> None:
        before, _share.threads = getattr(_share, "threads", None), allowed // workers
        try:
            while not errors:
                with lock:
                    entry = next(queue, None)
                if entry is None:
                    return
                results[entry[0]] = function(entry[1])
        except BaseException as error:
            errors.append(error)
        finally:
            _share.threads = before

    threads = [threading.Thread(target=work) for _ in range(workers - 1)]
    for thread in threads:
        thread.start()
    work()
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]
