"""Run by test_audio_source.py, in a process of its own: PortAudio reads the environment once, as it starts."""

import contextlib
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from device_rigs import emulator, read_samples, write_record
from numpy.testing import assert_allclose

from streamfecg import InputError
from streamfecg.cli import main
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices import audio
from streamfecg.sources.spec import make_source

folder = Path(sys.argv[1])
levels = np.array([100.0, -200.0, 300.0, -400.0])
record = write_record(folder / "levels", np.tile(levels, (8000, 1)), 8000)
card = ["sound_card", record, "--loop", "--folder", folder, "--scale-uv", 500]


def read_until_playing(source):
    while not read_samples(source, 1).all():
        pass
    assert_allclose(np.nanmedian(read_samples(source, 200), axis=0), levels, rtol=1e-3)  # PulseAudio resamples


audio.QUEUE_S = 0.3
os.environ["PULSE_SERVER"] = f"unix:{folder.resolve() / 'pulse.socket'}"
with pytest.raises(InputError, match="no sound input 'pulse'"):  # PortAudio starts before the card is there
    make_source("audio:pulse").open()
with emulator(*card) as playing:
    os.environ.update(playing.environment)
    with contextlib.closing(make_source("audio:pulse")) as late:  # as a ward tries again
        late.open()
    assert main(["devices"]) == 0
    with pytest.raises(InputError, match=r"no sound input 'USB'.*'pulse, ALSA'"):
        make_source("audio:USB").open()
    with pytest.raises(InputError, match="refuses 1000000 Hz; give --fs one of: 8000"):
        make_source("audio:pulse", fs=1e6).open()

    source = make_source("audio:PULSE", scale_uv=500)
    source.open()
    assert (source.fs, source.channels) == (1050, ("ch1", "ch2", "ch3", "ch4"))
    read_until_playing(source)

    before = source.losses.lost_samples
    started = time.monotonic()
    time.sleep(1)  # nobody reads, so the queue overflows
    lost_s = time.monotonic() - started - audio.QUEUE_S
    gap = np.isnan(read_samples(source, round((lost_s + 1) * source.fs))[:, 0]).sum()
    assert source.losses.overruns >= 1
    assert gap == source.losses.lost_samples - before == pytest.approx(lost_s * source.fs, abs=0.25 * source.fs)

with pytest.raises(SourceLostError):
    read_samples(source, 10**9)
source.close()
with pytest.raises(InputError, match="'pulse, ALSA' is not there"):
    source.open()

with emulator(*card):
    source.open()
    read_until_playing(source)
    source.close()
