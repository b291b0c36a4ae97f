"""How soon a device's sampling rate is confirmed or found wrong, and how often either is a mistake.

The devices and their host are simulated on a made-up clock, as in the tests, but with other seeds.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from arrivals import FS, MANNERS, arrivals, verdicts

RIGHT_S, WRONG_S = 120, 26
WRONG_SHARES = (0.5, 0.8, 0.9, 0.95, 1.05, 1.1, 1.25, 2.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="for each row, of a right rate and again of a wrong one")
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    print("| delivery | right rate confirmed, s | false alarms | wrong rate found, s | taken for right |")
    print("| --- | --- | --- | --- | --- |")
    for name, manner in MANNERS.items():
        confirmed_s, found_s, false_alarms, mistaken = [], [], 0, 0
        for seed in range(args.seed, args.seed + args.runs):
            times_s, right, wrong_fs = verdicts(arrivals(FS * (0.99 + 0.01 * (seed % 3)), RIGHT_S, seed, **manner))
            confirmed_s.append(min(times_s[right], default=np.inf))
            false_alarms += np.isfinite(wrong_fs).any()
            fs = FS * WRONG_SHARES[seed % len(WRONG_SHARES)]
            times_s, right, wrong_fs = verdicts(arrivals(fs, WRONG_S, seed, **manner))
            found_s.append(min(times_s[np.isfinite(wrong_fs)], default=np.inf))
            mistaken += right.any()
        confirmed, found = (f"{np.median(times):.1f} ({max(times):.0f})" for times in (confirmed_s, found_s))
        print(f"| {name} | {confirmed} | {false_alarms} | {found} | {mistaken} |")


if __name__ == "__main__":
    main()
