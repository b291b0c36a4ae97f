"""The decoders of the serial sources: any bytes end in data, whatever pieces they come in."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamfecg.formats.serial_lines import MAX_LINE, LineDecoder
from streamfecg.sources.base import Losses
from streamfecg.sources.devices.cyton_packets import CytonDecoder

SEEDS = range(20)


def packets(counts, first=0, footer=0xC0):
    return [
        bytes([0xA0, (first + k) % 256])
        + b"".join(int(value).to_bytes(3, "big", signed=True) for value in row)
        + bytes([0] * 6 + [footer])
        for k, row in enumerate(counts)
    ]


def random_counts(random, samples=600):
    return random.integers(-(2**23), 2**23, (samples, 8))


def decode(decoder_class, data, random=None):
    losses = Losses()
    decoder = decoder_class(losses)
    cuts = [] if random is None else sorted(random.integers(0, len(data) + 1, 60))
    blocks = [decoder.push(data[start:end]) for start, end in itertools.pairwise([0, *cuts, len(data)])]
    return np.concatenate([block for block in blocks if len(block)] or blocks[-1:]), losses


def mangled(data, random):
    data = bytearray(data)
    for _ in range(30):
        at = random.integers(len(data))
        data[at : at + random.integers(0, 50)] = random.bytes(random.integers(0, 50))
    return bytes(data)


def test_cyton_values_are_signed_and_big_endian():
    values = bytes.fromhex("7fffff 800000 ffffff 000001 010000 000100 ff0000 000000")
    data = b"".join(bytes([0xA0, k]) + values + bytes(6) + b"\xc0" for k in range(3))
    assert decode(CytonDecoder, data)[0][0].tolist() == [2**23 - 1, -(2**23), -1, 1, 65536, 256, -65536, 0]


@pytest.mark.parametrize("footer", [0xC0, 0xC1, 0xCF])
def test_cyton_decodes_a_clean_stream_after_a_reply(footer):
    counts = random_counts(np.random.default_rng(0))
    decoded, losses = decode(CytonDecoder, b"no daisy to remove!$$$" + b"".join(packets(counts, 250, footer)))
    assert_array_equal(decoded, counts)
    assert losses == Losses()


@pytest.mark.parametrize("lost", [1, 2, 100, 254])
def test_cyton_keeps_lost_packets_as_a_gap(lost):
    counts = random_counts(np.random.default_rng(lost))
    sent = packets(counts)
    decoded, losses = decode(CytonDecoder, b"".join(sent[:200] + sent[200 + lost :]))
    expected = counts.astype(float)
    expected[200 : 200 + lost] = np.nan
    assert_array_equal(decoded, expected)
    assert losses == Losses(lost_samples=lost)


def test_cyton_ignores_a_repeated_packet_and_a_damaged_counter():
    counts = random_counts(np.random.default_rng(0), 100)
    sent = packets(counts)
    sent[50] = sent[50][:1] + b"\x20" + sent[50][2:]
    decoded, losses = decode(CytonDecoder, b"".join(sent[:20] + sent[19:]))
    assert_array_equal(np.delete(decoded, 50, axis=0), np.delete(counts, 50, axis=0))
    assert losses == Losses(lost_samples=1, corrupt_bytes=66)


def test_cyton_does_not_lock_on_values_that_look_like_a_frame():
    counts = np.tile([-0x3F5FF9, 1, 2, 3, 4, 5, 6, 7], (50, 1))  # the bytes C0 A0 07: a footer, a header, a counter
    assert_array_equal(decode(CytonDecoder, b"".join(packets(counts))[1:])[0], counts[1:])


@pytest.mark.parametrize("seed", SEEDS)
def test_cyton_samples_keep_their_time_and_value_when_bytes_are_lost(seed):
    random = np.random.default_rng(seed)
    counts = random_counts(random)
    sent = packets(counts)
    damaged = random.choice(np.arange(10, 590, 10), 15, replace=False)
    for k in damaged:
        start = random.integers(0, 33)
        sent[k] = sent[k][:start] + sent[k][start + random.integers(1, 30) :]
    decoded, losses = decode(CytonDecoder, b"".join(sent), random)
    expected = counts.astype(float)
    expected[damaged] = np.nan
    assert_array_equal(decoded, expected)
    assert losses == Losses(lost_samples=15, corrupt_bytes=sum(len(sent[k]) for k in damaged))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("decoder_class", [CytonDecoder, LineDecoder])
def test_any_bytes_give_the_same_data_in_any_pieces_and_decoding_recovers(decoder_class, seed):
    random = np.random.default_rng(seed)
    counts = random_counts(random, 100)
    if decoder_class is CytonDecoder:
        good, alphabet = b"".join(packets(counts)), b"\xa0\xc0\xc1\x00\x01\x02"
    else:
        good = "".join(",".join(map(str, row)) + "\r\n" for row in counts).encode()
        alphabet = b"0123456789+-.eEnaif_:,; \t\r\n#\x00\xff"
    lookalike = bytes(random.choice(list(alphabet), 3000).tolist())
    data = good + random.bytes(3000) + mangled(good, random) + lookalike + b"7" * 6000 + good
    whole, losses = decode(decoder_class, data)
    pieces, losses_in_pieces = decode(decoder_class, data, random)
    assert_array_equal(whole, pieces)
    assert losses == losses_in_pieces
    assert not np.isinf(whole).any()
    assert np.isnan(whole).all(axis=1).sum() == losses.lost_samples
    assert_array_equal(whole[-95:], counts[-95:])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("decoder_class", [CytonDecoder, LineDecoder])
def test_noise_is_not_taken_for_samples(decoder_class, seed):
    random = np.random.default_rng(seed)
    assert len(decode(decoder_class, random.bytes(10_000), random)[0]) == 0


@pytest.mark.parametrize(
    "line",
    ["1.5,-2,3e2\n", "1.5, -2, 300,\r\n", "1.5;-2;300\r", " 1.5\t-2  +300.\n\n", "a:1.5,ch2: -2 x_3:300\r\n# note\n"],
)
def test_lines_as_sketches_print_them(line):
    decoded, losses = decode(LineDecoder, ("00\nADS1292 found\n250\n" + line * 6).encode())
    assert decoded.tolist() == [[1.5, -2, 300]] * 6
    assert losses == Losses()


def test_the_line_cut_by_opening_the_port_is_not_a_sample():
    assert decode(LineDecoder, b"3,4\n" + b"123,4\n" * 5)[0].tolist() == [[123, 4]] * 5


@pytest.mark.parametrize(
    ("line", "lost"),
    [(b"1,2", 1), (b"1,,3", 1), (b"1,\xff2,3", 1), (b"1,2_0,3", 1), (b"1,2,31,2,3", 2), (b"lead off!", 0)],
)
def test_a_damaged_line_is_a_gap(line, lost):
    decoded, losses = decode(LineDecoder, b"1,2,3\n" * 6 + line + b"\n4,5,6\n")
    assert_array_equal(decoded, [[1, 2, 3]] * 5 + [[np.nan] * 3] * lost + [[4, 5, 6]])
    assert losses == Losses(lost_samples=lost, corrupt_bytes=len(line))


def test_values_that_are_not_finite_are_missing():
    assert_array_equal(decode(LineDecoder, b"1,nan,ovf,1e999,-inf\n" * 6)[0], [[1] + [np.nan] * 4] * 5)


def test_an_endless_line_is_not_kept():
    losses = Losses()
    decoder = LineDecoder(losses)
    decoder.push(b"1\n" * 6)
    for _ in range(100):
        assert len(decoder.push(b"1" * 10_000)) == 0
    assert len(decoder._partial) <= MAX_LINE
    assert_array_equal(decoder.push(b"\n2\n"), [[np.nan], [2]])
    assert losses.corrupt_bytes == 1_000_000
