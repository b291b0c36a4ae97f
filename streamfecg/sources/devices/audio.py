"""An amplifier on a sound card's inputs."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from typing import Any

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices import portaudio
from streamfecg.sources.devices.decimator import Decimator
from streamfecg.sources.devices.device import Batch, DeviceOptions, DeviceSource, numbered
from streamfecg.sources.identity import Identity

FULL_SCALE_UV = 1000.0
USUAL_LEADS = 4  # a sound server claims dozens of inputs, whatever is behind it
BLOCK_S = 0.02
CARD_BUFFER_S = 0.2  # how long the callback may be kept waiting
QUEUE_S = 10.0
COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 96000)

_lock = threading.Lock()  # PortAudio is not thread-safe
_open_streams: set[Any] = set()


class AudioSource(DeviceSource):
    rate_remedy = "Give --fs a rate that the card really has"
    pause_s = 0.25
    needs_own_process = True  # PortAudio sees a new card only as it starts, and a restart would end the other streams

    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__(name, options)
        if options.fs is not None and not float(options.fs).is_integer():
            raise InputError(f"a sound card's rate is a whole number, not {options.fs:g}; leave out --fs")
        self._stream: Any = None
        self._rate = options.fs
        self._arrived = threading.Event()

    def _connect(self) -> None:
        sounddevice = portaudio.load()
        with _lock:
            device, identity = self._find(sounddevice)
            rate = round(self._rate or device.rate)
            self._decimator = Decimator(rate)
            self.fs = self._decimator.fs
            self._choose(f"sound input {device.name} at {rate} Hz", numbered(device.channels), USUAL_LEADS)
            self._queue: queue.Queue[tuple[Array, float, bool]] = queue.Queue(round(QUEUE_S / BLOCK_S))
            self._overflowed = self._finished = False
            self._stream = self._start(sounddevice, device, rate)
            _open_streams.add(self._stream)
        self._rate = rate
        self.claim.hold(identity)

    def _receive(self) -> Batch:
        try:
            frames, arrived_s, overflowed = self._queue.get_nowait()
        except queue.Empty:
            if self._finished:
                raise SourceLostError(f"the sound input {self._name} has gone") from None
            return self._nothing()
        uv = self._decimator.push(self._chosen(frames)) * (self._options.scale_uv or FULL_SCALE_UV)
        return Batch(uv, arrived_s, overflowed)

    def _wait(self, most_s: float) -> None:
        self._arrived.wait(most_s)
        self._arrived.clear()

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with _lock:
                stream.close(ignore_errors=True)
                _open_streams.discard(stream)

    def _on_frames(self, frames: Array, count: int, timing: Any, status: Any) -> None:
        """Runs in PortAudio's thread, so it must not wait."""
        self._overflowed |= status.input_overflow
        try:
            self._queue.put_nowait((frames.copy(), time.monotonic(), self._overflowed))
            self._overflowed = False
        except queue.Full:
            self._overflowed = True
        self._arrived.set()

    def _on_finished(self) -> None:
        self._finished = True

    def _find(self, sounddevice: Any) -> tuple[portaudio.SoundInput, Identity]:
        try:
            if not _open_streams:
                with contextlib.suppress(sounddevice.PortAudioError):  # it failed to start last time
                    sounddevice._terminate()
                sounddevice._initialize()
            inputs = portaudio.sound_inputs()
        except sounddevice.PortAudioError as error:
            raise InputError(f"PortAudio does not start: {error}") from error
        identities = portaudio.identities(inputs)
        identity = self.claim.choose(identities, lambda: identities[inputs.index(portaudio.find(self._name, inputs))])
        return inputs[identities.index(identity)], identity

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
