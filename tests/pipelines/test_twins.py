"""Twins, from the pipeline to the results, the wire and a recording."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from live_rigs import ANY_PORT

from streamfecg import Measure, Notice
from streamfecg.pipelines.ctg_files import CtgMonitor
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def trace(rng, minutes=10):
    """A rate that keeps to one level for a while, or is lost."""
    levels = np.repeat(rng.choice([140, 140, 140, 90, 82, 185, 0], minutes), 240)
    return np.where(levels, levels + 3 * np.sin(np.arange(len(levels)) / 9), 0)


def clinical(channels, columns, block):
    monitor, table = CtgMonitor(4, channels, "default", None), np.column_stack(columns)
    events = [event for start in range(0, len(table), block) for event in monitor.push(table[start : start + block])]
    return [event for event in events + monitor.flush() if isinstance(event, Notice | Measure)]


@pytest.mark.parametrize("seed", range(2))
def test_each_twin_is_read_as_if_it_were_alone_and_what_they_share_comes_once(seed):
    rng = np.random.default_rng(seed)
    first, second, mother, toco = trace(rng), trace(rng), np.full(2400, 80), 40 * np.sin(np.arange(2400) / 200) ** 8
    both = clinical(["FHR", "FHR2", "MHR", "UC"], [first, second, mother, toco], 7)
    assert both == clinical(["FHR", "FHR2", "MHR", "UC"], [first, second, mother, toco], 1000)
    for heart, name, fhr in (("fetal", "Twin 1: ", first), ("fetal2", "Twin 2: ", second)):
        own = [event for event in both if event.heart in (heart, None)]
        assert all(e.text.startswith(name) == (e.heart == heart) for e in own if isinstance(e, Notice))
        plain = [replace(e, text=e.text.removeprefix(name)) if isinstance(e, Notice) else e for e in own]
        assert [replace(e, heart=None) for e in plain] == clinical(["FHR", "MHR", "UC"], [fhr, mother, toco], 32)
    names = {(event.name, bool(event.heart)) for event in both}
    assert {("contraction", False), ("baseline", True), ("low_fhr", True), ("coincidence", True)} <= names


def test_both_twins_can_have_one_alarm_and_each_ends_by_itself():
    with Publisher(ANY_PORT) as publisher:
        channel = Channel([publisher], "a")
        channel.describe({"fetuses": 2})
        channel.publish([Notice(1, 1, "patient", "low_fhr", "start", heart=heart) for heart in ("fetal", "fetal2")])
        channel.publish([Notice(2, 2, "patient", "low_fhr", "end", heart="fetal")])
    assert [alarm.heart for alarm in channel.alarms.values()] == ["fetal2"]
    assert channel.blank_rate(3, 3).state2 == "lost"
