"""Where a sweep's points run."""

from __future__ import annotations

import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

import chebeq
from chebeq._cli.models import USER_MODULE, find_model


def _start_worker(model: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process answers Ctrl-C
    find_model(model)


@contextmanager
def executor_for(a: Namespace) -> Iterator[Executor | None]:
    if a.workers < 1:
        raise chebeq.InputError(f"--workers must be at least 1, not {a.workers}.")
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
        with ProcessPoolExecutor(a.workers, initializer=_start_worker, initargs=(a.model,)) as pool:
            yield pool
    else:
        yield None
