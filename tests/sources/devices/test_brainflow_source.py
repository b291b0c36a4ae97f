"""brainflow:BOARD. Only BrainFlow's synthetic and playback boards are ever opened: they use no radio or network."""

import contextlib
import importlib.util
import sys

import numpy as np
import pytest
from device_rigs import is_exclusive, port_that_sends, read_samples
from numpy.testing import assert_allclose, assert_array_equal

from streamfecg import InputError
from streamfecg.sources.devices import brainflow
from streamfecg.sources.devices.brainflow_boards import board_numbers, read_board
from streamfecg.sources.devices.packet_counter import PacketCounter
from streamfecg.sources.spec import make_source

needs_brainflow = pytest.mark.skipif(not importlib.util.find_spec("brainflow"), reason="brainflow is not installed")


@needs_brainflow
def test_the_synthetic_board_gives_its_biopotentials_alone_and_opens_again():
    with contextlib.closing(make_source("brainflow:synthetic")) as source:
        for _ in range(2):
            source.open()
            assert (source.fs, len(source.channels)) == (250, 16)
            uv = read_samples(source, 100)
            assert_array_equal(np.abs(np.fft.rfft(uv - uv.mean(axis=0), axis=0)).argmax(axis=0)[:3], [2, 4, 6])
            assert_allclose(uv.std(axis=0)[:3], [10, 20, 30], rtol=0.15)


@needs_brainflow
def test_playback_gives_the_files_microvolts_with_lost_packets_as_gaps_and_ends(tmp_path):
    rows = np.random.default_rng(0).normal(0, 100, (900, 24)).round(3)
    rows[:, 0], rows[:, 22] = np.arange(900) % 256, 1e9 + np.arange(900) / 1000
    expected = rows[:, [2, 3, 1]] * 2
    lost = [100, *range(300, 340), *range(505, 520)]
    expected[lost] = np.nan
    np.savetxt(tmp_path / "a, b.csv", np.delete(rows, lost, axis=0), "%.6f", "\t")
    spec = f"brainflow:PLAYBACK_FILE_BOARD,file={tmp_path / 'a, b.csv'},master_board=5"
    with contextlib.closing(make_source(spec, channels="2-3", reference="1", scale_uv=2)) as source:
        source.open()
        source._gaps._tolerance_s = 60  # a loaded host may hold up BrainFlow's thread
        assert_allclose(read_samples(source, 900), expected)
        assert (source.fs, source.losses.lost_samples, source.read(0.1)) == (1000, len(lost), None)


@needs_brainflow
def test_its_serial_port_is_held_exclusively():
    with port_that_sends(b"") as port:
        with contextlib.closing(make_source(f"brainflow:-1,serial_port={port}")) as source:
            source.open()
            assert is_exclusive(port)
            with pytest.raises(InputError, match="another program has it"):
                make_source(f"brainflow:-1,serial_port={port},timeout=1").open()
        assert not is_exclusive(port)


@needs_brainflow
def test_a_board_that_was_found_by_searching_is_not_searched_for_again(monkeypatch):
    monkeypatch.setattr(brainflow, "_FIXED", ())
    with contextlib.closing(make_source("brainflow:synthetic")) as source:
        source.open()
        with pytest.raises(InputError, match="may be another patient's"):
            source.open()
    source = make_source("brainflow:synthetic")
    source.claim.alone = False  # in a ward, not even the first time
    with pytest.raises(InputError, match="may be another patient's"):
        source.open()
    with contextlib.closing(make_source("brainflow:synthetic,serial_number=7")) as source:
        source.open()
        source.open()


@needs_brainflow
def test_a_session_is_ended_by_no_other_source():
    with contextlib.closing(make_source("brainflow:synthetic")) as source:
        source.open()
        earlier = source._session
        source.open()
        del earlier
        with pytest.raises(InputError, match="another bed has it"):
            make_source("brainflow:synthetic").open()
        assert len(read_samples(source, 10)) == 10


@needs_brainflow
def test_names_and_parameters():
    board = read_board("Cyton-Wifi, ip_address=127.0.0.1,ip-port=6677,ip_protocol=TCP,config=~4,config=x=1")
    given = board.parameters
    assert (board.number, given.ip_address, given.ip_port, given.ip_protocol) == (5, "127.0.0.1", 6677, 2)
    assert board.commands == ["~4", "x=1"] and board.leads == list(range(1, 9))
    for name in board_numbers().keys() - {"playback_file", "streaming", "emotibit"}:
        board = read_board(name)
        other = {key: rows for key, rows in board.layout.items() if key.startswith(("accel", "timestamp", "package"))}
        assert not set(board.leads) & set(np.concatenate([np.ravel(rows) for rows in other.values()])), name


@needs_brainflow
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("synthetik", "Did you mean synthetic"),
        ("999", "has no board '999'"),
        ("synthetic,COM3", "KEY=VALUE"),
        ("synthetic,port=COM3", "no parameter 'port'; it has: serial_port"),
        ("synthetic,timeout=soon", "whole number"),
        ("playback,file={}/short.csv", "needs the board that made the samples"),
        ("playback,master_board=emotibit", "no ECG, EEG or EMG"),
        ("playback,master_board=cyton", "needs a file"),
        ("playback,master_board=cyton,file={}/absent.csv", "cannot read"),
        ("playback,master_board=cyton,file={}/short.csv", "no lines of 24 numbers; check master_board"),
    ],
)
def test_a_wrong_call_names_its_remedy(tmp_path, text, message):
    (tmp_path / "short.csv").write_text("1\t2\t3\n")
    with pytest.raises(InputError, match=message):
        make_source(f"brainflow:{text.format(tmp_path)}").open()


def test_without_brainflow_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    with pytest.raises(InputError, match="pip install brainflow"):
        make_source("brainflow:synthetic")


INDEX = np.arange(3000)
COUNTERS = {
    "each sample": INDEX % 256,
    "in twos": (2 * INDEX + 1) % 256,
    "two samples a packet": 100 + INDEX // 2 % 100,
    "twelve samples a packet": INDEX // 12 % 65536,
    "without end": INDEX + 10**6,
}


def through_counter(counts, kept, size):
    counter, blocks = PacketCounter(250), []
    for rows in np.array_split(kept, len(kept) // size):
        blocks.append(counter.push(rows[:, None].astype(float), counts[rows].astype(float), rows[-1] / 250)[0])
    return np.concatenate(blocks)[:, 0]


@pytest.mark.parametrize("size", [3, 125])
@pytest.mark.parametrize("habit", COUNTERS)
def test_any_regular_counter_shows_its_losses_exactly(habit, size):
    lost = np.isin(INDEX // 12, np.random.default_rng(size).integers(30, 240, 30))
    assert_array_equal(through_counter(COUNTERS[habit], INDEX[~lost], size), np.where(lost, np.nan, INDEX))


@pytest.mark.parametrize(
    "counts",
    [
        np.zeros(3000),
        np.random.default_rng(0).integers(0, 256, 3000),
        np.where(INDEX % 200, 101 + INDEX % 200 // 2, 0),  # a key frame, numbered apart
        np.where(INDEX < 1000, INDEX, INDEX + 5000),
        np.where(INDEX % 700 == 699, np.nan, INDEX + 1000),
    ],
)
def test_a_counter_that_jumps_while_the_clock_does_not_makes_no_gap(counts):
    assert_array_equal(through_counter(counts, INDEX, 5), INDEX)
