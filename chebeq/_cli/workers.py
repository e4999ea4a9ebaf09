"""Where a sweep's points run."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

import chebeq
from chebeq import _limits
from chebeq._cli.models import USER_MODULE, find_model

_MOST_ON_WINDOWS = 61  # a ProcessPoolExecutor takes no more there


def _start_worker(model: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process answers Ctrl-C
    threading.Thread(target=_end_with_parent, daemon=True).start()
    find_model(model)


def _end_with_parent() -> None:
    """The workers of a main process that was killed would wait for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def executor_for(a: Namespace, points: int) -> Iterator[Executor | None]:
    if a.workers < 1:
        raise chebeq.InputError(f"--workers must be at least 1, not {a.workers}.")
    _limits.WORKERS.check(a.workers, "--workers")
    if a.dask:
        try:
            import cloudpickle
            from distributed import Client

            client = Client(a.dask, timeout=10)
        except ImportError:
            raise chebeq.InputError(
                "--dask needs Dask. Install chebeq with its extra: pip install '.[dask]'."
            ) from None
        except (OSError, ValueError) as error:
            raise chebeq.InputError(f"Cannot reach a Dask scheduler at {a.dask}: {error}") from None
        if USER_MODULE in sys.modules:  # the workers cannot import the user's file
            cloudpickle.register_pickle_by_value(sys.modules[USER_MODULE])
        with client:
            yield client.get_executor(pure=False)
    elif a.workers > 1:
        count = min(a.workers, points, _MOST_ON_WINDOWS if sys.platform == "win32" else a.workers)
        with ProcessPoolExecutor(count, initializer=_start_worker, initargs=(a.model,)) as pool:
            yield pool
    else:
        yield None
