"""Run by test_lsl_source.py, in a network namespace that has only loopback."""

import socket
import time

import numpy as np
import pylsl
import pytest
from device_rigs import read_samples
from numpy.testing import assert_allclose

from streamfecg import InputError
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices import lsl
from streamfecg.sources.spec import make_source

assert socket.if_nameindex() == [(1, "lo")]
lsl.SEARCH_S = 0.3


def start_sender(source_id="amplifier"):
    info = pylsl.StreamInfo("bed 'one'", "ECG", 4, 500, "float32", source_id)
    info.set_channel_labels(["Thorax", "Abd 1", "Abd 2", "Direct"])
    info.set_channel_units(["millivolts", "microvolts", "V", "uV"])
    return pylsl.StreamOutlet(info)


sender = start_sender()
with pytest.raises(InputError, match="no LSL stream 'bed'; start its sender"):
    make_source("lsl:bed").open()
lsl.SEARCH_S = 0.6
with pytest.raises(InputError, match="sampled at 500 Hz, not 250"):
    make_source("lsl:bed 'one'", fs=250).open()

source = make_source("lsl:bed 'one'")
source.open()
assert (source.fs, source.channels, source.reference) == (500, ("Abd 1", "Abd 2", "Thorax"), ("Thorax",))
values = np.random.default_rng(0).normal(size=(1500, 4)).astype(np.float32)
expected = values[:, [1, 2, 0]] * [1, 1e6, 1e3]
expected[600:700] = np.nan
for k in [*range(600), *range(700, 1500)]:
    sender.push_sample(values[k], 1000 + k / 500)
assert_allclose(read_samples(source, 1500), expected)
assert source.losses.lost_samples == 100

sender.push_chunk(values[:500], 1000 + 3600 + np.arange(1500, 2000) / 500)  # its clock is set an hour on
assert_allclose(read_samples(source, 500), expected[:500])
assert source.losses.lost_samples == 100

del sender
with pytest.raises(SourceLostError):
    read_samples(source, 1)
source.close()

stranger = start_sender("other amplifier")
with pytest.raises(InputError, match=r"id other amplifier.*another patient's"):
    source.open()
sender = start_sender()
source.open()
del stranger
sender.push_chunk(values[:10])
assert_allclose(read_samples(source, 10), expected[:10])
source.close()

alike = pylsl.StreamInfo("alike", "ECG", 4, 500, "float32", "alike")
alike.set_channel_labels(["ECG", "Scalp", "ECG", "AccX"])
alike_sender, numbered = pylsl.StreamOutlet(alike), make_source("lsl:alike")
numbered.open()
assert numbered.channels == ("ch1", "ch3")
numbered.close()

bare = pylsl.StreamOutlet(pylsl.StreamInfo("bare", "ECG", 2, pylsl.IRREGULAR_RATE, "int16", "board"))
counts = make_source("lsl:bare", fs=250, scale_uv=0.5)
counts.open()
bare.push_sample([10, -4])
assert (counts.channels, read_samples(counts, 1).tolist()) == (("ch1", "ch2"), [[5, -2]])
counts.close()

# A sender that states 250 Hz and sends 200 in bursts, stamped as each goes: the stamps jump as at a loss.
slow = make_source("lsl:bare", fs=250)
slow.open()
started, sent = time.monotonic(), 0
while not slow.rate_known:
    time.sleep(0.3)
    due = int((time.monotonic() - started) * 200)
    bare.push_chunk(np.zeros((due - sent, 2), np.int16), pylsl.local_clock() - np.arange(due - sent)[::-1] / 250)
    sent = due
    slow.read(0.1)
assert "samples a second, not 250" in slow.rate_error
slow.close()

lsl.SEARCH_S = 1.5
twin = start_sender()
with pytest.raises(InputError, match="2 LSL streams are named"):
    source.open()
