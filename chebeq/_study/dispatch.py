"""Running a sweep's points on an executor, so that a worker's death costs only the point that caused it."""

from __future__ import annotations

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, InvalidStateError, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from queue import Empty, SimpleQueue
from typing import Any

from chebeq._errors import InputError

Work = Callable[[Any], Any]
Point = tuple[int, Any]  # its number, and the argument for the work

# Any point in flight may have killed a worker, and is then run again alone. So a pool gets only enough to stay busy.
_IN_FLIGHT_PER_WORKER = 2
_IN_FLIGHT_ON_A_CLUSTER = 2048  # its size is unknown, and may grow
_POLL_SECONDS = 1.0  # Windows delivers Ctrl-C only between waits
_PATIENCE_SECONDS = 600.0  # for a cluster that has lost every worker, long enough for a batch queue to start others
_DIED = "Its worker died. The model may crash the process at this point, or need more memory than there is."


class ExecutorLost(Exception):
    """The executor can run no more points."""


@dataclass(frozen=True)
class Failure:
    """What a point gives in place of its result."""

    reason: str


class Dispatcher:
    """It owns only the pools that it starts in place of a broken one."""

    def __init__(self, executor: Executor) -> None:
        self._given = self._executor = executor
        self._is_dask = type(executor).__module__.startswith("distributed")
        self._is_pool = isinstance(executor, ProcessPoolExecutor)
        workers = getattr(executor, "_max_workers", None)
        self._window = _IN_FLIGHT_PER_WORKER * workers if workers else _IN_FLIGHT_ON_A_CLUSTER
        self._flying: dict[Future[Any], Point] = {}
        self._workers_seen: float | None = None

    def close(self) -> None:
        for future in self._flying:
            future.cancel()
        if self._executor is not self._given:
            self._executor.shutdown()

    def results(self, work: Work, points: Iterable[Point]) -> Iterator[tuple[int, Any]]:
        """Each point's number with its result or `Failure`, as they finish."""
        work, waiting = self._packed(work), deque(points)
        while waiting:
            suspects: list[Point] = []
            yield from self._until_a_death(work, waiting, suspects)
            for suspect in suspects:
                alone, guilty = deque([suspect]), list[Point]()
                while alone:
                    yield from self._until_a_death(work, alone, guilty)
                if guilty:
                    yield suspect[0], Failure(_DIED)

    def _until_a_death(self, work: Work, waiting: deque[Point], suspects: list[Point]) -> Iterator[tuple[int, Any]]:
        """After a death, the points in flight land and no more start. Those that were lost join `suspects`."""
        landed: SimpleQueue[Future[Any]] = SimpleQueue()
        broken, lost = False, None
        while True:
            while waiting and len(self._flying) < self._window and not (broken or lost):
                try:
                    future = self._submit(work, waiting[0][1])
                except Exception as error:  # each kind of executor has its own way to say that it is closed
                    broken = isinstance(error, BrokenExecutor) or self._pool_is_broken()
                    lost = None if broken else ExecutorLost(f"The executor takes no more work ({_described(error)}).")
                else:
                    self._flying[future] = waiting.popleft()
                    future.add_done_callback(landed.put)
            if not self._flying:
                break
            future = self._next(landed)
            point, failure = self._flying.pop(future), CancelledError() if future.cancelled() else future.exception()
            if failure is None:
                yield point[0], future.result()
            elif isinstance(failure, BrokenExecutor) or type(failure).__name__ == "KilledWorker":
                broken = True
                suspects.append(point)
            elif isinstance(failure, CancelledError):
                lost = ExecutorLost("The executor cancelled the work. It was closed, or lost its scheduler.")
            elif isinstance(failure, InputError) or not isinstance(failure, Exception):
                raise failure
            else:
                yield point[0], Failure(f"The executor could not run it ({_described(failure)}).")
        if lost:
            raise lost
        if broken and not self._is_dask:  # a cluster replaces its own workers
            self._renew()

    def _submit(self, work: Work, argument: Any) -> Future[Any]:
        # Dask would answer a second try at a pure task with the first one's failure.
        options = {"pure": False} if self._is_dask else {}
        submit: Any = self._executor.submit
        return submit(work, argument, **options)

    def _next(self, landed: SimpleQueue[Future[Any]]) -> Future[Any]:
        while True:
            try:
                future = landed.get(timeout=_POLL_SECONDS)
            except Empty:
                if self._is_dask:
                    self._check_cluster()
                elif self._pool_is_broken():  # Python 3.11 can forget what was submitted as the pool broke
                    for forgotten in self._flying:
                        with suppress(InvalidStateError):
                            forgotten.set_exception(BrokenExecutor())
            else:
                self._workers_seen = time.monotonic()
                return future

    def _pool_is_broken(self) -> bool:
        return self._is_pool and bool(getattr(self._executor, "_broken", False))

    def _check_cluster(self) -> None:
        """Dask waits for ever when its workers are gone. A cluster that has had none yet may still be starting."""
        executor: Any = self._executor
        try:
            workers = executor._client.nthreads()
        except Exception as error:
            raise ExecutorLost(f"The Dask scheduler does not answer ({_described(error)}).") from None
        if workers:
            self._workers_seen = time.monotonic()
        elif self._workers_seen is not None and time.monotonic() - self._workers_seen > _PATIENCE_SECONDS:
            raise ExecutorLost("The Dask cluster lost all of its workers, and no others joined.")

    def _renew(self) -> None:
        """A process pool stays broken, so one like it takes over."""
        old: Any = self._executor
        if not self._is_pool:
            raise ExecutorLost(f"The {type(old).__name__} broke, and only a ProcessPoolExecutor can be started anew.")
        if old is not self._given:
            old.shutdown()
        self._executor = ProcessPoolExecutor(
            old._max_workers,
            old._mp_context,
            old._initializer,
            old._initargs,
            max_tasks_per_child=old._max_tasks_per_child,
        )
        try:
            self._executor.submit(int).result()
        except (BrokenExecutor, OSError):
            raise ExecutorLost(
                "New workers die as they start. Check the pool's initializer, and that a script which starts workers "
                'does so under if __name__ == "__main__".'
            ) from None

    def _packed(self, work: Work) -> Work:
        """Only workers open it. A model that cannot be imported would break a pool, and hang a scheduler."""
        if not (self._is_dask or self._is_pool):
            return work
        try:
            if self._is_dask:
                import cloudpickle  # Dask brings it

                return partial(_run_packed, cloudpickle.dumps(work))
            return partial(_run_packed, pickle.dumps(work))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"The model cannot be sent to the workers: {error}. Define its class at the top level of a module, "
                "with attributes that can be pickled, or use a ThreadPoolExecutor."
            ) from None


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Work:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(f"A worker cannot load the model: {error}. Install its module on the workers.") from None


def _run_packed(packed: bytes, argument: Any) -> Any:
    return _unpacked(packed)(argument)


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(": .")
