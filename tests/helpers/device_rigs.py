"""Emulated devices, and private namespaces, for the tests of sources and recordings."""

import contextlib
import errno
import fcntl
import os
import shlex
import shutil
import subprocess
import sys
import threading
import time
import tty
from ctypes.util import find_library
from pathlib import Path

import numpy as np
import pytest

from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.formats.leads import open_leads

ROOT = Path(__file__).parents[2]
STREAMFECG = [sys.executable, "-m", "streamfecg"]
PATIENCE_S = 300  # the first run compiles the kernels


def write_record(stem, uv, fs, channels=None):
    with contextlib.closing(WfdbWriter(stem, fs, channels or [f"ch{k + 1}" for k in range(uv.shape[1])])) as writer:
        writer.write(uv)
    return writer.header_path


def read_record(header):
    return np.concatenate(list(open_leads(header).blocks(10_000)))


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def emulator(tool, *arguments):
    """Runs a tool of tools/. `.environment` and `.source` are the parts of the command that it prints."""
    with running([sys.executable, ROOT / "tools" / f"{tool}_emulator.py", *arguments]) as process:
        words = shlex.split(process.stdout.readline())
        command = words.index("streamfecg")
        process.environment = dict(word.split("=", 1) for word in words[:command])
        process.source = words[command + 2 :]
        yield process


@contextlib.contextmanager
def port_that_sends(data):
    """A pseudo-terminal on which `data` arrives a hundred times a second."""
    master, slave = os.openpty()
    tty.setraw(slave)
    stop = threading.Event()

    def send():
        started, sent = time.monotonic(), 0
        while not stop.wait(0.01):
            due = int((time.monotonic() - started) * 100)
            with contextlib.suppress(BlockingIOError):
                os.write(master, data * (due - sent))
            sent = due

    os.set_blocking(master, False)
    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield os.ttyname(slave)
    finally:
        stop.set()
        thread.join()
        os.close(master)
        os.close(slave)


def is_exclusive(port):
    """Whether the system would refuse the port to any user but root."""
    try:
        descriptor = os.open(port, os.O_RDONLY | os.O_NOCTTY)
    except OSError as error:
        return error.errno == errno.EBUSY
    try:
        return any(fcntl.ioctl(descriptor, 0x80045440, bytes(4)))  # Linux's TIOCGEXCL
    finally:
        os.close(descriptor)


def read_samples(source, count):
    blocks = []
    deadline = time.monotonic() + 60
    while sum(map(len, blocks)) < count:
        assert time.monotonic() < deadline
        blocks.append(source.read(0.1))
    return np.concatenate(blocks)[:count]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def in_namespace(kind, setup):
    """The prefix that runs a command in a new "--net" or "--mount" namespace, after the shell command `setup`."""
    prefix = ["unshare", "--map-root-user", kind, "sh", "-c", f'{setup} && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip(f"this system does not allow `unshare {kind}` with `{setup}`")
    return prefix


def has_sound_card():
    plugin = any(Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_pulse.so"))
    return bool(shutil.which("pulseaudio") and shutil.which("pacat") and find_library("portaudio") and plugin)


needs_sound_card = pytest.mark.skipif(
    not has_sound_card(), reason="needs libportaudio2, pulseaudio, pulseaudio-utils and libasound2-plugins"
)
