"""The cost of a sample in the LMF, Volterra and ANC nodes, beside padasip and liquid-dsp with as many weights.

    python bench/kernels.py

liquid-dsp needs a C compiler and the package libliquid-dev. The exit status is 1 unless every target is shown met.
"""

from __future__ import annotations

import argparse
import ctypes
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numba
import numpy as np
import padasip

from streamfecg.graph import Array, Stream
from streamfecg.kernels.jit import kernel
from streamfecg.nodes.adaptive import lms
from streamfecg.nodes.adaptive.anc import AncBank
from streamfecg.nodes.adaptive.volterra import VolterraCanceller, VolterraPredictor

FS = 250
BLOCK = 8000
PADASIP_BLOCK = 1000
TIMES_PADASIP = 100
PLAIN = {"normalised": False, "unit_uv": 1.0}

# The loop is in C, so that liquid-dsp pays for no call from Python.
LIQUID_LOOP = """
#include <complex.h>
#include <liquid/liquid.h>

void cancel(unsigned taps, unsigned count, const float *lead, const float *reference, float *residual) {
    eqlms_rrrf filter = eqlms_rrrf_create(NULL, taps);
    for (unsigned n = 0; n < count; n++) {
        float estimate;
        eqlms_rrrf_push(filter, reference[n]);
        eqlms_rrrf_execute(filter, &estimate);
        eqlms_rrrf_step(filter, lead[n], estimate);
        residual[n] = lead[n] - estimate;
    }
    eqlms_rrrf_destroy(filter);
}
"""


@dataclass(frozen=True)
class Case:
    name: str
    node: lms.AdaptiveFilter
    theirs: Any  # padasip's filter with the same power of the error


CASES = [
    Case("ANC, plain LMS", AncBank(taps=27, **PLAIN), padasip.filters.FilterLMS),
    Case("ANC, normalised", AncBank(taps=27), padasip.filters.FilterNLMS),
    Case("LMF, plain", VolterraCanceller(order=1, taps=27, steps=(0.01,), **PLAIN), padasip.filters.FilterLMF),
    Case("LMF, normalised", VolterraCanceller(order=1, taps=27), padasip.filters.FilterLMF),
    Case("Quadratic LMF canceller", VolterraCanceller(taps=6), padasip.filters.FilterLMF),
    Case("Quadratic LMF predictor", VolterraPredictor(taps=6), padasip.filters.FilterLMF),
    Case("Cubic LMF canceller", VolterraCanceller(taps=6, order=3), padasip.filters.FilterLMF),
]


def build_liquid(folder: Path) -> Callable[..., None] | None:
    library = folder / "cancel.so"
    command = ["cc", "-O2", "-shared", "-fPIC", "-x", "c", "-", "-o", str(library), "-lliquid", "-lm"]
    try:
        subprocess.run(command, input=LIQUID_LOOP, text=True, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print("liquid-dsp is not measured: install a C compiler and libliquid-dev.", file=sys.stderr)
        return None
    cancel = ctypes.CDLL(str(library)).cancel
    cancel.argtypes, cancel.restype = [ctypes.c_uint] * 2 + [np.ctypeslib.ndpointer(np.float32)] * 3, None
    return cancel


def volterra_rows(signal: Array, taps: int, order: int) -> Array:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(signal, (taps - 1, 0)), taps)
    terms = (term for p in range(1, order + 1) for term in combinations_with_replacement(range(taps), p))
    return np.column_stack([windows[:, term].prod(axis=1) for term in terms])


def measure(case: Case, liquid: Callable[..., None] | None, rounds: int) -> tuple[int, list[float]]:
    """The number of weights, and the best ns a sample of ours, padasip's and liquid-dsp's, timed in turn."""
    rng = np.random.default_rng(0)
    reference = np.convolve(0.3 * rng.standard_normal(BLOCK + 3), [0.5, 0.5, 0.5, 0.5], "valid")
    lead = np.convolve(reference, [0.2, -0.9, 0.4])[:BLOCK] + 0.01 * rng.standard_normal(BLOCK)
    node = case.node
    blocks = dict(zip(node.inputs, (lead[:, None].copy(), reference[:, None].copy()), strict=False))
    node.setup(**dict.fromkeys(blocks, Stream.numbered(FS, 1)))
    node.process(**blocks)
    rows = volterra_rows(reference[:PADASIP_BLOCK], node.settings.taps, getattr(node.settings, "order", 1))
    weights = rows.shape[1]
    runs = [
        (partial(node.process, **blocks), BLOCK),
        (partial(case.theirs(weights, mu=0.01, w="zeros").run, lead[:PADASIP_BLOCK], rows), PADASIP_BLOCK),
    ]
    left = np.zeros(BLOCK, np.float32)
    if liquid:
        runs.append((partial(liquid, weights, BLOCK, lead.astype("f4"), reference.astype("f4"), left), BLOCK))
    best = [np.inf] * len(runs)
    for _ in range(rounds):
        for k, (run, samples) in enumerate(runs):
            began = time.thread_time_ns()
            run()
            best[k] = min(best[k], (time.thread_time_ns() - began) / samples)
    # A filter that had stopped learning could be fast for the wrong reason.
    for residual in (node.process(**blocks)["residual"], left):
        assert residual[-1000:].std() < 0.9 * lead.std(), f"{case.name}: a filter did not converge"
    return weights, best


def packed_instructions() -> str:
    """The multiply-adds on whole vectors in the filter's inner loop. Cached code cannot be read, so it is rebuilt."""
    like: Any = kernel(lms.update_and_filter)
    fresh: Any = numba.jit(**like.targetoptions)(like.py_func)
    row = np.zeros(32)
    fresh(row, 0.0, row, row, row)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    found = re.findall(r"(?:fmadd\w*|mul)pd\s.*%([xyz]mm)\d+$|fmla\s+v\d+\.(2d)", assembly, re.MULTILINE)
    return f"{len(found)} on {max(map(''.join, found))} registers" if found else ""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=100, help="the best of this many is reported")
    rounds = max(1, parser.parse_args().rounds)
    print("| node | weights | ns a sample | padasip, ns | times faster | liquid-dsp, ns | times faster | targets |")
    print("| --- |" + " ---: |" * 6 + " --- |")
    all_met = True
    with tempfile.TemporaryDirectory() as folder:
        liquid = build_liquid(Path(folder))
        for case in CASES:
            weights, (ours, python, *c) = measure(case, liquid, rounds)
            targets = {"padasip": python >= TIMES_PADASIP * ours, "liquid-dsp": bool(c) and c[0] >= ours}
            missed = ", ".join(name for name, met in targets.items() if not met)
            all_met &= not missed
            against_c = f"{c[0]:.1f} | {c[0] / ours:.1f}" if c else " | "
            print(
                f"| {case.name} | {weights} | {ours:.1f} | {python:.0f} | {python / ours:.0f} | {against_c} "
                f"| {f'not met: {missed}' if missed else 'met'} |"
            )
    packed = packed_instructions()
    print(f"\nTargets: {TIMES_PADASIP} times padasip, and no slower than liquid-dsp. The best of {rounds} rounds.")
    print(f"Ours is the whole node in double precision, on one lead in blocks of {BLOCK}, building its own terms.")
    print("padasip is handed finished terms. liquid-dsp's eqlms_rrrf is linear, normalised and in single precision.")
    print(f"Packed multiplications in the inner loop: {packed or 'none'}.")
    return 0 if all_met and packed else 1


if __name__ == "__main__":
    sys.exit(main())
