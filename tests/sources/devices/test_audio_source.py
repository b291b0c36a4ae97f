"""audio:NAME, through real PortAudio."""

import subprocess
import sys

import pytest
from device_rigs import ROOT, needs_sound_card

from streamfecg import InputError
from streamfecg.sources.devices.portaudio import SoundInput, find

INPUTS = [
    SoundInput(0, "Built-in Microphone", "ALSA", 2, 48_000),
    SoundInput(1, "ECG box (hw:1,0)", "ALSA", 4, 48_000),
    SoundInput(2, "Line", "MME", 2, 44_100),
    SoundInput(3, "Line", "WASAPI", 2, 48_000),
    SoundInput(4, "Built-in", "ALSA", 2, 48_000),
]
WITHOUT_PORTAUDIO = """
import ctypes.util, sys
ctypes.util.find_library = lambda name: None
from streamfecg.cli import main
from streamfecg.sources.spec import make_source
assert main(["devices"]) == 0
make_source("sim").open()
make_source("audio:card").open()
"""


@needs_sound_card
def test_levels_an_overrun_and_a_replug(tmp_path):
    command = [sys.executable, ROOT / "tests" / "helpers" / "audio_scenario.py", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert result.returncode == 0, result.stderr
    assert "audio:pulse  32 channels, 44100 Hz" in result.stdout


@pytest.mark.parametrize(("name", "index"), [("ecg", 1), ("built-in", 4), ("Line, WASAPI", 3)])
def test_a_device_is_found_by_name(name, index):
    assert find(name, INPUTS).index == index


@pytest.mark.parametrize(("name", "message"), [("Line", "several sound inputs"), ("USB", "no sound input 'USB'")])
def test_no_other_device_stands_in(name, message):
    with pytest.raises(InputError, match=message):
        find(name, INPUTS)


def test_a_replugged_card_is_known_under_another_number():
    assert SoundInput(7, "ECG box (hw:2,0)", "ALSA", 4, 48_000).model == INPUTS[1].model != INPUTS[0].model


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere sounddevice brings its own PortAudio")
def test_only_sound_input_needs_portaudio():
    result = subprocess.run([sys.executable, "-c", WITHOUT_PORTAUDIO], capture_output=True, text=True)
    assert "apt install libportaudio2" in result.stdout
    assert "Serial ports" in result.stdout
    assert "InputError: sound input needs the PortAudio library" in result.stderr
