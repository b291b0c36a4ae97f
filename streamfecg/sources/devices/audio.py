"""An amplifier on a sound card's inputs."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from typing import Any

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices import portaudio
from streamfecg.sources.devices.decimator import Decimator
from streamfecg.sources.devices.device import DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.gaps import GapFinder

FULL_SCALE_UV = 1000.0
USUAL_LEADS = 4  # a sound server claims dozens of inputs, whatever is behind it
BLOCK_S = 0.02
CARD_BUFFER_S = 0.2  # how long the callback may be kept waiting
QUEUE_S = 10.0
COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 96000)

_lock = threading.Lock()  # PortAudio is not thread-safe
_open_streams: set[Any] = set()


class AudioSource(DeviceSource):
    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__(name, options)
        if options.fs is not None and not float(options.fs).is_integer():
            raise InputError(f"a sound card's rate is a whole number, not {options.fs:g}; leave out --fs")
        self._stream: Any = None
        self._first_opened: portaudio.SoundInput | None = None

    def open(self) -> None:
        self.close()
        sounddevice = portaudio.load()
        with _lock:
            device = self._find(sounddevice)
            rate = round(self._options.fs or (self._first_opened or device).rate)
            self._decimator = Decimator(rate)
            self.fs = self._decimator.fs
            title = f"sound input {device.name} at {rate} Hz"
            self._choose(title, numbered(device.channels), USUAL_LEADS)
            self._gaps = GapFinder(self.fs, tolerance_s=0.25)
            self._queue: queue.Queue[tuple[Array, float, bool]] = queue.Queue(round(QUEUE_S / BLOCK_S))
            self._overflowed = self._finished = False
            self._stream = self._start(sounddevice, device, rate)
            _open_streams.add(self._stream)
        self._first_opened = self._first_opened or device

    def read(self, timeout_s: float) -> Array:
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                frames, arrived_s, overflowed = self._queue.get(timeout=max(0.0, deadline - time.monotonic()))
            except queue.Empty:
                if self._finished:
                    raise SourceLostError(f"the sound input {self._name} has gone") from None
                return self._in_time(np.empty((0, len(self.channels))), time.monotonic(), False)
            uv = self._decimator.push(self._chosen(frames)) * (self._options.scale_uv or FULL_SCALE_UV)
            if len(block := self._in_time(uv, arrived_s, overflowed)):
                return block

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with _lock:
                stream.close(ignore_errors=True)
                _open_streams.discard(stream)

    def _in_time(self, uv: Array, arrived_s: float, overflowed: bool) -> Array:
        uv, lost = self._gaps.push(uv, arrived_s, overflowed)
        self.losses.overruns += overflowed
        self.losses.lost_samples += lost
        return uv

    def _on_frames(self, frames: Array, count: int, timing: Any, status: Any) -> None:
        """Runs in PortAudio's thread, so it must not wait."""
        self._overflowed |= status.input_overflow
        try:
            self._queue.put_nowait((frames.copy(), time.monotonic(), self._overflowed))
            self._overflowed = False
        except queue.Full:
            self._overflowed = True

    def _on_finished(self) -> None:
        self._finished = True

    def _find(self, sounddevice: Any) -> portaudio.SoundInput:
        if self._first_opened is None:
            return portaudio.find(self._name, portaudio.sound_inputs())
        try:
            # PortAudio lists devices only as it starts, and a restart would end the streams of other beds.
            if not _open_streams:
                with contextlib.suppress(sounddevice.PortAudioError):  # it failed to start last time
                    sounddevice._terminate()
                sounddevice._initialize()
            inputs = portaudio.sound_inputs()
        except sounddevice.PortAudioError as error:
            raise InputError(f"PortAudio does not start: {error}") from error
        return portaudio.find(self._name, [one for one in inputs if one.model == self._first_opened.model])

    def _start(self, sounddevice: Any, device: portaudio.SoundInput, rate: int) -> Any:
        width = max(self._columns) + 1
        stream = None
        try:
            stream = sounddevice.InputStream(
                device=device.index,
                channels=width,
                samplerate=rate,
                dtype="float32",
                blocksize=max(1, round(BLOCK_S * rate)),
                latency=CARD_BUFFER_S,
                callback=self._on_frames,
                finished_callback=self._on_finished,
            )
            stream.start()
        except sounddevice.PortAudioError as error:
            if stream is not None:
                stream.close(ignore_errors=True)
            rates = [one for one in COMMON_RATES if _accepts(sounddevice, device, width, one)]
            if rates and not _accepts(sounddevice, device, width, rate):
                choices = ", ".join(map(str, rates))
                raise InputError(f"{device.name} refuses {rate} Hz; give --fs one of: {choices}") from error
            raise InputError(
                f"cannot open {width} inputs of {device.name}: {error.args[0]}; close any program that uses it"
            ) from error
        return stream


def _accepts(sounddevice: Any, device: portaudio.SoundInput, width: int, rate: int) -> bool:
    try:
        sounddevice.check_input_settings(device.index, width, "float32", samplerate=rate)
    except sounddevice.PortAudioError:
        return False
    return True
