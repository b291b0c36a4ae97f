"""What a board prints must open as a file."""

from types import SimpleNamespace

import numpy as np
import pytest
from file_helpers import read, same

from streamfecg import InputError, decoding
from streamfecg.formats.leads import open_leads
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.serial_lines import LineDecoder
from streamfecg.formats.text import serial_log

COUNTS = np.round(512 + 40 * np.sin(np.arange(1000) / 9)[:, None] + np.random.default_rng(0).normal(0, 3, (1000, 2)))
GREETINGS = [
    b"ADS1292 found",
    b"Starting...",
    b"rst:0x1 (POWERON_RESET),boot:0x13",
    b"l\0\x9c\xff\x02\xe4",
    b"250",
    b"\xff\xfe\xf8",
    b"Vref = 3300 mV",
    b"",
]
FAULTS = [b"!", b"Leads off!", b"# note 2", b"", b"5\xff2", b"1,,", b"\0\0", b"12.3.4", b"BPM: 72", b"x" * 70_000]


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr(serial_log, "read_unchecked", lambda path: decoding.read_unchecked(path, 900))

    def write(content):
        (tmp_path / "r.log").write_bytes(content if isinstance(content, bytes) else "\n".join([*content, ""]).encode())
        return tmp_path / "r.log"

    return write


def live(data):
    """The samples of a port that was opened between two lines."""
    return LineDecoder(SimpleNamespace(lost_samples=0, corrupt_bytes=0)).push(b"\n" + data)


def printed(rng):
    """Some board's output, with a greeting and with faults."""

    def any_of(choices):
        return choices[rng.integers(len(choices))]

    width, form = rng.integers(1, 5), any_of(["{:.0f}", "{:.2f}", "{:+.1f}", "{:.3e}"])
    name, separator = any_of(["", "", "ch{}:", "ch{}: "]), any_of([",", ", ", ";", " ", "\t"])
    end = any_of(["", "", separator])
    rows = rng.normal(any_of([0, 512]), 90, (130, width))
    lines = [separator.join(name.format(k) + form.format(v) for k, v in enumerate(row)) + end for row in rows]
    lines = [line.encode() for line in lines]
    for at in rng.integers(8, len(lines), any_of([0, 1, 5])):
        lines[at] = any_of([*FAULTS, lines[at][:-3], lines[at] + lines[at], separator.join(["ovf"] * width).encode()])
    line_end = any_of([b"\n", b"\r\n", b"\r"])
    return line_end.join([*(any_of(GREETINGS) for _ in range(rng.integers(4))), *lines, b""])


@pytest.mark.parametrize("seed", range(2))
def test_whatever_is_accepted_live_opens_as_a_file_with_the_same_samples(save, seed):
    rng, formats = np.random.default_rng(seed), set()
    for _ in range(40):
        data = printed(rng)
        file = open_signal_file(save(data), 250)
        found = np.concatenate(list(file.chunks(range(len(file.signals)))))
        same(found, live(data))
        formats.add(file.format)
    assert formats == {"text", "serial log"}


def test_lead_off_is_a_gap_and_a_message_is_not(save):
    lines = [f"{a:.0f},{b:.0f}" for a, b in COUNTS]
    leads, found = read(save(["ecg1,Scalp", *lines[:500], *"!" * 50, "lead on", *lines[550:]]), fs=250)
    same(found, np.where((np.arange(1000) // 50 == 10)[:, None], np.nan, COUNTS[:, :1]))
    assert all(text in leads.description for text in ("line 502", "gaps: 50", "take no time: 1"))


@pytest.mark.parametrize("step", [4, 1], ids=["milliseconds", "a counter"])
def test_the_boards_own_clock_tells_what_a_stray_line_stands_for(tmp_path, step):
    uv = COUNTS[:, :1].copy()
    lines = [f"{step * k + 17},{value}" for k, value in enumerate(uv[:, 0])]
    lines[600:610], uv[600:610] = ["!"] * 10, np.nan
    lines[400], uv[400] = lines[400] + " moved by 3 cm", np.nan
    lines[200:200] = ["Battery at 87 percent"]
    (tmp_path / "log.txt").write_text("\n".join(lines) + "\n")
    same(read(tmp_path / "log.txt", fs=250)[1], uv)


def test_a_greeting_is_not_the_heading_of_one_column(save):
    same(read(save(["Sample time 4 ms", *(f"{a:.0f}" for a in COUNTS[:, 0])]), fs=250)[1], COUNTS[:, :1])


def test_names_in_the_lines_name_the_leads_and_another_quantity_is_no_sample(save):
    leads, found = read(save(f"abd:{a:.0f},chest:{b:.0f}" for a, b in COUNTS), fs=250)
    assert (leads.channels, leads.reference) == (("abd", "chest"), ("chest",))
    same(found, COUNTS)
    lines = (f"ECG:{a:.0f}" + "\nBPM:72" * (k % 100 == 99) for k, a in enumerate(COUNTS[:, 0]))
    same(read(save(lines), fs=250)[1], COUNTS[:, :1])
    with pytest.raises(InputError):
        open_leads(save(f"a:{a:.0f}\nb:{b:.0f}" for a, b in COUNTS), fs=250)


@pytest.mark.parametrize("form", ["{a:.0f}", "-{a:.2f}", "ECG:{a:.0f}", "{ms},{a:.0f}", "{a:.0f} {b:.0f}"])
def test_a_first_line_cut_anywhere_is_no_wrong_sample(save, form):
    lines = [form.format(a=a, b=b, ms=3001 + 4 * k) for k, (a, b) in enumerate(COUNTS[:120])]
    whole = read(save(lines), fs=250)[1]
    assert len(whole) == 120
    for cut in range(1, len(lines[0])):
        found = read(save([lines[0][cut:], *lines[1:]]), fs=250)[1]
        same(found, whole[len(found) == 119 :])


def test_a_last_line_with_no_end_is_kept_unless_it_is_cut(save):
    data = "\n".join(f"ECG:{a:.0f}" for a in COUNTS[:, 0]).encode()
    for cut in range(5):
        same(read(save(data[: len(data) - cut]), fs=250)[1], COUNTS[: 1000 - bool(cut), :1])


@pytest.mark.parametrize("stamp", ["{} -> ", "{} > ", "[2026-03-14 {}] "])
def test_a_terminals_time_stamps_check_the_rate_and_show_gaps(save, stamp):
    def clock(k):
        return f"09:30:{(k // 8 * 8 + 7) / 250:06.3f}"

    kept = [*range(400), *range(600, 1000)]
    path = save(
        [stamp.format(clock(0)) + "ready", *(stamp.format(clock(k)) + "{:.0f},{:.0f}".format(*COUNTS[k]) for k in kept)]
    )
    expected = COUNTS.copy()
    expected[400:600] = np.nan
    same(read(path, fs=250)[1], expected)
    with pytest.raises(InputError, match="250 Hz, not the 500 Hz"):
        open_leads(path, fs=500)


@pytest.mark.parametrize("form", ["09:30:{s:02d}\t{a},{b}", "09:30:{s:02d}\t{a},{b},{a}", "{a},{b}\t{a}"])
def test_commas_between_counts_are_no_decimal_marks(save, form):
    found = read(save(form.format(s=k // 250, a=int(a), b=int(b)) for k, (a, b) in enumerate(COUNTS)), fs=250)[1]
    same(found[:, :2], COUNTS)


def test_a_fault_in_a_spreadsheets_table_is_still_an_error(save):
    lines = [f"{a:.0f};{b:.0f}" for a, b in COUNTS]
    with pytest.raises(InputError, match="line 503: 'x'"):
        read(save(["# fs=250", "Abd 1;Abd 2", *lines[:500], "1;x", *lines[500:]]))
    with pytest.raises(InputError, match="line 501: 'x'"):
        read(save([*(f"{line},5" for line in lines[:500]), "1;x", "1;2,5"]), fs=250)
    with pytest.raises(InputError, match="line 1: 3 cells"):  # decimal commas between commas
        read(save(f"{k / 250:g},{a / 1000 - 0.5:.4f}".replace(".", ",") for k, a in enumerate(COUNTS[:, 0])), fs=250)


@pytest.mark.parametrize("separator, mark", [(" ", "."), (",", "."), (", ", "."), (";", ","), ("\t", ",")])
def test_every_sample_on_one_line(save, separator, mark):
    values = np.tile(COUNTS[:, :1], (14, 1)) / 4  # longer than a table's line may be
    line = separator.join(str(value).replace(".", mark) for value in values[:, 0]) + separator
    same(read(save(["# fs=250", line]))[1], values)


def test_one_line_that_is_damaged_or_not_alone(save):
    line = " ".join(f"{value:.0f}" for value in COUNTS[:, 0])
    with pytest.raises(InputError, match="line 1: value 1001, 'x'"):
        open_leads(save([f"{line} x 1"]), fs=250)
    with pytest.raises(InputError, match="from 1 to 512"):
        open_leads(save([line, line]), fs=250)
