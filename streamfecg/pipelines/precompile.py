"""On a first start, other processes compile the kernels that the graph reaches last, into the cache that all share."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from streamfecg.kernels import at_first_compile

# In this order one spare core has each of the first three ready before the graph needs it, so none is compiled twice.
NODES = ("fetal", "anc", "fetal-lead", "kf-nga", "maternal")
MOST_PROCESSES = 3
_FS, _SAMPLES = 250, 5000


@contextlib.contextmanager
def on_spare_cores() -> Iterator[None]:
    """Meanwhile, the first kernel that is not in the cache starts them."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        count = min(cores - 1, MOST_PROCESSES)
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        quiet = subprocess.DEVNULL
        with contextlib.suppress(OSError):  # this process then compiles them itself
            for k in range(count):
                command = [sys.executable, "-P", "-m", __name__, *NODES[k::count]]
                started.append(subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet))

    at_first_compile.append(start)
    try:
        yield
    finally:
        at_first_compile.remove(start)
        for process in started:
            process.kill()
            process.wait()


def exercise(name: str) -> dict[str, Any]:
    """Runs one node on something like a heart, so that it calls all its kernels."""
    import numpy as np

    from streamfecg.events import Beat
    from streamfecg.pipelines.registry import node_class

    rng, node = np.random.default_rng(0), node_class(name)()
    leads = rng.normal(size=(_SAMPLES, 2))
    peaks = np.cumsum(105 + np.cumsum(rng.normal(0, 0.7, 45)))
    x = (np.arange(_SAMPLES)[:, None] - peaks) / 1.6  # a QRS that turns between the leads
    leads += 15 * np.stack([(1 - x * x) * np.exp(-x * x / 2), x * np.exp(-x * x / 2)], axis=1).sum(axis=2)
    given: dict[str, Any]
    given = {port: leads for port, wanted in node.inputs.items() if wanted.kind == "signal" and wanted.required}
    if "maternal" in node.inputs:
        given["maternal"] = [Beat(0.8 * k, 0.8 * k, "maternal", 1.0) for k in range(25)]
    return node.run(_FS, **given)


if __name__ == "__main__":
    for node_type in sys.argv[1:]:
        exercise(node_type)
