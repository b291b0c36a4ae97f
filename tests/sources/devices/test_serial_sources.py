"""cyton:PORT and serial:PORT, against the board emulator on a pseudo-terminal."""

import contextlib
import os
import threading

import numpy as np
import pytest
from device_rigs import emulator, read_samples, write_record
from numpy.testing import assert_allclose

from streamfecg import InputError
from streamfecg.sources.base import Losses, SourceLostError
from streamfecg.sources.devices import cyton, serial_text
from streamfecg.sources.spec import make_source

UV = np.random.default_rng(0).normal([0, 50_000, -50_000, 0], 100, (5000, 4))


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    return write_record(tmp_path_factory.mktemp("board") / "noise", UV, 250)


@contextlib.contextmanager
def opened(spec, **options):
    with contextlib.closing(make_source(spec, **options)) as source:
        source.open()
        yield source


@contextlib.contextmanager
def port_that_sends(data):
    master, slave = os.openpty()
    stop = threading.Event()

    def send():
        while not stop.wait(0.01):
            os.write(master, data)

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


def test_cyton_gives_the_chosen_leads_in_microvolts_even_with_a_daisy(record):
    with (
        emulator("board", record, "--board", "cyton-daisy", "--speed", 10) as board,
        opened(board.source[0], channels="2-4", reference="ch1") as source,
    ):
        assert (source.fs, source.channels, source.reference) == (250, ("ch2", "ch3", "ch4", "ch1"), ("ch1",))
        assert_allclose(read_samples(source, 600), UV[:600, [1, 2, 3, 0]], atol=0.016)
        assert source.losses == Losses()
        with pytest.raises(InputError, match=r"busy\. Close the program"):
            make_source(board.source[0]).open()
        board.kill()
        with pytest.raises(SourceLostError):
            read_samples(source, len(UV))


def test_cyton_samples_keep_their_time_through_a_long_dropout_and_lost_bytes(record):
    faults = ["--dropout", 0.6, 1.2, "--byte-loss", 0.001, "--burst", 0.25]
    with emulator("board", record, *faults) as board, opened(board.source[0], channels="1-4") as source:
        uv = read_samples(source, 650)
    missing = np.isnan(uv).all(axis=1)
    assert missing[150:450].all()
    assert 300 < missing.sum() < 340
    assert_allclose(uv[~missing], UV[:650][~missing], atol=0.016)
    assert source.losses.lost_samples >= missing.sum()
    assert source.losses.corrupt_bytes > 0


def test_text_lines_are_scaled_and_survive_a_replug(record, tmp_path):
    source = make_source(f"serial:{tmp_path / 'port'}", fs=250, scale_uv=2, baud=230_400)
    for _ in range(2):
        with emulator("board", record, "--board", "text", "--link", tmp_path / "port") as board:
            source.open()
            assert source.channels == ("ch1", "ch2", "ch3", "ch4")
            assert_allclose(read_samples(source, 20), 2 * UV[:20], atol=0.02)
            board.kill()
            with pytest.raises(SourceLostError):
                read_samples(source, len(UV))
            source.close()


def test_a_pause_in_text_lines_is_a_gap(record):
    with (
        emulator("board", record, "--board", "text", "--dropout", 0.4, 1) as board,
        opened(board.source[0], fs=250) as source,
    ):
        uv = read_samples(source, 450)
    assert source.losses.lost_samples == np.isnan(uv[:, 0]).sum() == pytest.approx(250, abs=40)


def test_a_wrong_rate_is_pointed_out(monkeypatch):
    monkeypatch.setattr(serial_text, "RATE_CHECK_S", 0.1)
    with port_that_sends(b"1,2\n") as port, opened(f"serial:{port}", fs=1000) as source:
        read_samples(source, 40)
    assert "but --fs is 1000" in source.rate_error


@pytest.mark.parametrize(
    ("kind", "data", "options", "message"),
    [
        ("cyton", b"", {}, "no Cyton answers"),
        ("cyton", b"Failure: Communications timeout - Device failed to poll Host$$$", {}, "finds no Cyton"),
        ("serial", b"", {}, "nothing arrives"),
        ("serial", b"\xf8\x80x\xfe\n", {}, "not lines of numbers; check that --baud"),
        ("serial", b"1,2\n" * 6, {"channels": "3"}, "give names or numbers from: 1 ch1, 2 ch2"),
        ("serial", b"1,2\n" * 6, {"reference": "1-2"}, "no abdominal lead"),
    ],
)
def test_a_wrong_device_is_refused_and_released(monkeypatch, kind, data, options, message):
    if not options and b"Failure" not in data:
        monkeypatch.setattr(cyton, "REPLY_S", 0.2)
        monkeypatch.setattr(serial_text, "FIRST_LINES_S", 0.3)
    with port_that_sends(data) as port:
        source = make_source(f"{kind}:{port}", fs=250, **options)
        with pytest.raises(InputError, match=message):
            source.open()
        with pytest.raises(SourceLostError):
            source._port.read(0)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("cyton:{}/absent", {}, "does not exist. Plug the board in"),
        ("cyton:{}", {}, "cannot open the serial port"),
        ("cyton:{}", {"fs": 500}, "samples at 250 Hz"),
        ("cyton:{}", {"channels": "1-4", "reference": "4"}, "both --channels and --reference"),
        ("cyton:{}", {"speed": 2}, "--speed is for files"),
        ("serial:{}", {}, "give it with --fs"),
        ("serial:", {}, "lacks a name"),
        ("audio:card", {"baud": 9600}, "--baud is only for"),
        ("sim", {"scale_uv": 2}, "--scale-uv is only for devices"),
        ("cython:{}", {}, "no kind of source 'cython'"),
    ],
)
def test_a_wrong_call_names_its_remedy(tmp_path, spec, options, message):
    with pytest.raises(InputError, match=message):
        make_source(spec.format(tmp_path), **options).open()
