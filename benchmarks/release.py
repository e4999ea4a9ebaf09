"""The first release, taken from the repository's history and run in a process of its own, as a fixed yardstick."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "164298f"
_HERE = Path(__file__).resolve().parent
_WORKER = """
import sys, jobs, speed
known = jobs.STUDIES | {"unit": lambda: jobs.seconds_of(speed.unit)}
for name in sys.stdin:
    print(known[name.strip()](), flush=True)
"""


@contextmanager
def release() -> Iterator[Callable[[str], float]]:
    """A function that returns the release's seconds for a study, or for "unit", which its own benchmark defines."""
    archive = subprocess.run(["git", "archive", COMMIT], cwd=_HERE.parent, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"The benchmark needs a clone whose history has the commit {COMMIT}.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        root = Path(folder)
        (root / "models").rename(root / "chebeq_models")
        path = os.pathsep.join(map(str, (root, root / "benchmarks", _HERE)))
        with subprocess.Popen(
            [sys.executable, "-c", _WORKER],
            cwd=root,
            env=os.environ | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as worker:

            def seconds(name: str) -> float:
                assert worker.stdin and worker.stdout
                print(name, file=worker.stdin, flush=True)
                return float(worker.stdout.readline())

            yield seconds
