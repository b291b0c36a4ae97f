"""cyton:PORT and serial:PORT, against the board emulator on a pseudo-terminal."""

import argparse
import contextlib
import os
import re
import shlex
import tomllib

import numpy as np
import pytest
from device_rigs import ROOT, emulator, port_that_sends, read_samples, wait_until, write_record
from numpy.testing import assert_allclose

from streamfecg import InputError, Monitor, Notice
from streamfecg.cli import run
from streamfecg.sources.base import Losses, SourceLostError
from streamfecg.sources.devices import cyton, serial_text
from streamfecg.sources.simulator import Simulator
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


def test_cyton_gives_the_chosen_leads_in_microvolts_even_with_a_daisy(record):
    with (
        emulator("board", record, "--board", "cyton-daisy", "--speed", 10) as board,
        opened(board.source[0], channels="2-4", reference="ch1") as source,
    ):
        assert (source.fs, source.channels, source.reference) == (250, ("ch2", "ch3", "ch4", "ch1"), ("ch1",))
        assert_allclose(read_samples(source, 600), UV[:600, [1, 2, 3, 0]], atol=0.016)
        assert source.losses == Losses()
        with pytest.raises(InputError, match=rf"another program has it .*process {os.getpid()}"):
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


def test_a_cyton_at_a_wrong_rate_is_pointed_out(record):
    with emulator("board", record, "--speed", 2) as board, opened(board.source[0]) as source:
        wait_until(lambda: source.read(0.1) is not None and source.rate_known)
    assert "samples a second, not 250" in source.rate_error


def manual_commands():
    """Each way in which the manual runs a Cyton, as the arguments of `streamfecg run`."""
    text = "\n".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/[!d]*.md")])
    commands = [shlex.split(line, comments=True) for line in re.findall(r"streamfecg run (cyton:/[^`\n]*)", text)]
    for table in re.findall(r'source = "cyton:.*(?:\n.+)*', text):  # in a ward file
        bed = tomllib.loads(table.partition("```")[0])
        commands.append([bed["source"], *(f"--{key}={bed[key]}" for key in ("channels", "reference") if key in bed)])
    return commands


def test_the_manuals_commands_leave_out_the_open_inputs_of_a_four_lead_cyton(tmp_path):
    def leads_off(port, channels, reference):
        with opened(port, channels=channels, reference=reference) as source:
            monitor = Monitor(250, source.channels, reference=source.reference)
            events = monitor.push(read_samples(source, 250 * 8))
        return {event.lead for event in events if isinstance(event, Notice) and event.name == "lead_off"}

    parser = argparse.ArgumentParser()
    run.configure(parser)
    commands = manual_commands()
    choices = {(args.channels, args.reference): words for words in commands for args in [parser.parse_args(words)]}
    patient = write_record(tmp_path / "patient", Simulator(250).read(250 * 20), 250)
    with emulator("board", patient, "--speed", 20, "--loop") as board:
        assert leads_off(board.source[0], None, None) == {"ch5", "ch6", "ch7", "ch8"}
        assert len(commands) > 3
        assert [words for choice, words in choices.items() if leads_off(board.source[0], *choice)] == []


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
