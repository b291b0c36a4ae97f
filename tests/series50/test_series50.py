"""The bridge over a pseudo-terminal. The host is written from the protocol's description and shares no code with it."""

import contextlib
import os
import random
import select
import signal
import termios
import time
import tty
from types import SimpleNamespace

import pytest
from live_rigs import ANY_PORT, PATIENCE_S, STREAMFECG, process, read_until

from streamfecg import InputError, Rate, __version__
from streamfecg.cli import main
from streamfecg.series50.bridge import Bridge
from streamfecg.series50.framing import Deframer
from streamfecg.series50.line import HostLine
from streamfecg.sources.devices import sleep
from streamfecg.wire import keys
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher

RED, YELLOW, GREEN = range(3)
BLANK = [0.0] * 4
IDENTITY = f"ISFECG A20{__version__:7.7}a         ".encode()


def crc(data):
    register = 0
    for byte in data:
        register ^= byte << 8
        for _ in range(8):
            register = (register << 1 ^ (0x1021 if register & 0x8000 else 0)) & 0xFFFF
    return bytes(divmod(register, 256))


def framed(payload):
    sent = bytes([0x10, 2, *(each for byte in payload for each in [byte] * (1 + (byte == 0x10))), 0x10, 3])
    return sent + crc(sent)


def decoded(block):
    assert len(block) == 35 and block[0] == ord("C") and block[34] == 0

    def word(at):
        return 256 * block[at] + block[at + 1]

    hearts = [[word(first + 2 * k) for k in range(4)] for first in (3, 11, 19)]
    assert word(1) & ~0x100 == 0x8000 and not any(each & 0x9800 for heart in hearts for each in heart)
    return SimpleNamespace(
        **{
            name: [(each & 0x7FF) / 4 for each in heart]
            for name, heart in zip(("fhr", "fhr2", "mhr"), hearts, strict=True)
        },
        colours=[heart[0] >> 13 & 3 for heart in hearts],
        coincide=bool(word(1) & 0x100),
        toco=[byte / 2 for byte in block[27:31]],
        modes=[word(31) >> bit & 7 for bit in (13, 9, 5)],
        inoperative=[word(31) >> bit & 1 for bit in (12, 8, 4)],
        toco_mode=block[33] >> 1 & 7,
    )


class Host:
    def __init__(self, port):
        self.port = port
        self.plug()

    def plug(self):
        self.cable, self.far_end = os.openpty()
        tty.setraw(self.far_end)
        self.port.symlink_to(os.ttyname(self.far_end))

    def unplug(self):
        self.port.unlink()
        os.close(self.cable)
        os.close(self.far_end)

    def send(self, data):
        os.write(self.cable, data)

    def has_data(self, wait_s=0.0):
        return bool(select.select([self.cable], [], [], wait_s)[0])

    def read(self):
        sent, payload = bytearray(), bytearray()

        def take():
            assert self.has_data(PATIENCE_S)
            sent.extend(os.read(self.cable, 1))
            return sent[-1]

        assert (take(), take()) == (0x10, 2)
        while (byte := take()) != 0x10 or (byte := take()) == 0x10:
            payload.append(byte)
        assert byte == 3 and crc(sent) == bytes([take(), take()])
        return bytes(payload)


class Rig:
    """A real line and bridge, with a clock that the test turns."""

    def __init__(self, host, line, bed="a"):
        self.host, self.line, self.said = host, line, []
        self.bridge = Bridge(line, bed, self.said.append)
        self.now, self.tick, self.run = 0.0, 0, "first"

    def hear(self, kind, **fields):
        self.bridge.hear({"kind": kind, "endpoint": "e", "bed": "a", "run": self.run, **fields}, self.now)

    def rate(self, **fields):
        usual = {"fhr_bpm": 140.0, "mhr_bpm": 80.0, "quality": 1.0, "maternal_quality": 1.0, "activity": 10.0}
        self.hear("rate", time_s=self.tick / 4, **usual | fields)
        self.tick += 1

    def rates(self, seconds, **fields):
        for _ in range(round(4 * seconds)):
            self.now += 0.25
            self.rate(**fields)

    def command(self, payload):
        """Returns once the bridge has had one turn with it."""
        self.host.send(framed(payload))
        assert select.select([self.host.far_end], [], [], PATIENCE_S)[0]
        self.bridge.answer(self.now)

    def poll(self, after_s=0.0):
        self.now += after_s
        self.command(b"?C")
        return decoded(self.host.read())

    def blocks(self):
        """All that has been sent. The identity marks the end."""
        self.command(b"?I")
        return [decoded(block) for block in iter(self.host.read, IDENTITY)]


@pytest.fixture
def host(tmp_path):
    yield (host := Host(tmp_path / "port"))
    host.unplug()


@pytest.fixture
def rig(host):
    with contextlib.closing(HostLine(str(host.port), 1200, (said := []).append)) as line:
        rig = Rig(host, line)
        rig.line_said = said
        yield rig


def test_the_host_frames_as_the_guide_does():
    assert (framed(b"?C").hex(), framed(b"G").hex()) == ("10023f431003d1ed", "1002471003421f")


def test_every_field_of_a_block(rig):
    for k in range(8):
        twin = {"fhr2_bpm": 150.1 + k, "quality2": 0.98, "state2": "tracking"}
        rig.rates(0.25, fhr_bpm=132 + k / 4, mhr_bpm=68.0, maternal_quality=0.5, activity=8 + k / 2, **twin)
    block = rig.poll()  # 132, 68 and 8 each put the byte 0x10 into it
    assert (block.fhr, block.fhr2, block.mhr) == ([132, 132.25, 132.5, 132.75], [150, 151, 152, 153], [68] * 4)
    assert (block.colours, block.toco, block.coincide) == ([GREEN, YELLOW, RED], [8, 8.5, 9, 9.5], False)
    assert (block.modes, block.inoperative, block.toco_mode) == ([2, 2, 3], [0, 0, 0], 4)


def test_unknown_and_out_of_range_values_are_blank(rig):
    for bpm, activity in [(300.0, 100.0), (300.2, 101.0), (None, None), (-140.0, -1.0)] * 2:
        rig.rates(0.25, fhr_bpm=bpm, mhr_bpm=bpm and bpm + 512, activity=activity)
    block = rig.poll()
    assert (block.fhr, block.fhr2, block.mhr[:3], block.toco) == ([300, 0, 0, 0], BLANK, [0, 0, 0], [100, 0, 0, 0])
    assert (block.modes, block.toco_mode, block.colours[1:]) == ([2, 0, 3], 0, [RED, RED])


def test_an_engine_of_the_first_release_and_a_ctg_file(rig):
    for tick in range(8):
        rig.hear("rate", time_s=tick / 4, fhr_bpm=140.0, mhr_bpm=80.0, quality=0.8, maternal_quality=0.5)
    block = rig.poll()
    assert (block.colours, block.toco_mode) == ([GREEN, RED, YELLOW], 0)
    rig.run = "second"
    rig.hear("meta", ctg=True)
    rig.rates(2)
    block = rig.poll()
    assert (block.modes, block.toco_mode) == ([7, 0, 7], 7)


def test_coincidence_lasts_while_either_twin_has_it(rig):
    def coincides():
        rig.rates(4)
        return rig.poll().coincide

    alarm = {"category": "technical", "name": "coincidence"}
    rig.hear("status", state="running", alarms=[alarm | {"heart": "fetal"}])  # it began before the bridge did
    assert coincides()
    rig.hear("event", **alarm, heart="fetal2", state="start")
    rig.hear("event", **alarm, heart="fetal", state="end")
    assert coincides()
    rig.hear("status", state="running", alarms=[])  # its end was missed
    assert not coincides()


def ramp(tick):
    return 50 + tick % 1000 / 4


@pytest.mark.parametrize(("automatic", "speed", "burst"), [(True, 1.005, 1), (True, 0.995, 2), (False, 1.0, 4)])
def test_no_sample_is_lost_or_repeated_through_jitter_and_drift(rig, automatic, speed, burst):
    rng, seconds = random.Random(0), 600
    arrivals = [(k // burst + 1) * burst / 4 / speed + rng.uniform(0, 0.2) for k in range(5 * seconds)]
    polls = [] if automatic else [second + rng.uniform(0, 0.2) for second in range(seconds)]
    if automatic:
        rig.command(b"G")
    blocks = []
    for turn in range(20 * seconds):
        rig.now = turn / 20
        while arrivals[rig.tick] <= rig.now:
            rig.rate(fhr_bpm=ramp(rig.tick))
        if polls and polls[0] <= rig.now:
            polls.pop(0)
            rig.command(b"?C")
        rig.bridge.answer(rig.now)
        if turn % 400 == 399:
            blocks += rig.blocks()
    sent = [bpm for block in blocks for bpm in block.fhr]
    start = sent.index(ramp(0))
    assert start <= 12 and sent[start:] == [ramp(tick) for tick in range(len(sent) - start)]
    assert rig.tick - (len(sent) - start) < 14


def test_go_halt_and_a_single_request(rig):
    def blocks_in(seconds):
        for _ in range(20 * seconds):
            rig.now += 0.05
            rig.bridge.answer(rig.now)
        return len(rig.blocks())

    assert blocks_in(3) == 0
    for stop, answers in ((b"H", 0), (b"?C", 1)):
        rig.command(b"G")
        rig.command(b"G")
        assert len(rig.blocks()) == 1
        rig.now += 0.02
        assert blocks_in(5) == 5
        rig.command(stop)
        assert blocks_in(3) == answers
    rig.command(b"V??")
    assert blocks_in(2) == 0


def test_a_silent_engine_goes_blank_and_inoperative(rig):
    rig.rates(2)
    assert rig.poll().fhr == rig.poll(after_s=1).fhr == [140] * 4
    block = rig.poll(after_s=1)
    assert (block.fhr, block.mhr, block.toco, block.inoperative) == (BLANK, BLANK, BLANK, [1, 0, 1])
    rig.rates(2)
    assert rig.poll(after_s=4).fhr == BLANK  # they waited too long
    assert rig.said == ["Sending bed 'a'", "Sending blanks: there are no live rates"]


def test_nothing_from_before_the_computer_slept_is_sent(rig, monkeypatch):
    rig.rates(2)
    assert rig.poll().fhr == [140] * 4
    monkeypatch.setattr(sleep, "slept_s", lambda usual=sleep.slept_s: usual() + 600)
    assert rig.poll(after_s=1).fhr == BLANK
    rig.rates(2, fhr_bpm=120.0)
    assert rig.poll().fhr == [120] * 4


def test_late_rates_are_dropped_and_missed_ones_keep_their_place(rig):
    rig.hear("stale", reason="late")
    rig.rates(3)
    assert rig.poll().fhr == BLANK
    rig.hear("fresh")
    rig.rates(0.25)
    rig.tick += 2
    rig.rates(1.25)
    assert rig.poll().fhr == [140, 0, 0, 140]


def test_a_hasty_host_gets_the_same_second_again_but_not_for_long(rig):
    for _ in range(8):
        rig.rates(0.25, fhr_bpm=ramp(rig.tick))
    assert [rig.poll(after_s=0.4).fhr[0] for _ in range(10)] == [50] * 4 + [51] * 4 + [0] * 2


def test_nothing_of_a_run_is_sent_after_a_restart(rig):
    rig.rates(3, state2="tracking")
    rig.poll()
    rig.run, rig.tick = "second", 0
    rig.hear("status", state="running", alarms=[])
    assert rig.poll().fhr == BLANK
    rig.rates(2, fhr_bpm=120.0)
    block = rig.poll()
    assert (block.fhr, block.modes) == ([120] * 4, [2, 0, 3])


def test_a_fast_replay_never_falls_behind(rig):
    for _ in range(5):
        for _ in range(100):
            rig.rate(fhr_bpm=ramp(rig.tick))
        assert rig.poll(after_s=1).fhr == [ramp(tick) for tick in range(rig.tick - 8, rig.tick - 4)]


def test_with_no_bed_named_it_waits_for_others_and_stops_at_a_second(rig):
    rig.bridge = Bridge(rig.line, None, rig.said.append)
    for _ in range(8):
        rig.rate()
    assert rig.poll(after_s=1).fhr == BLANK
    assert rig.poll(after_s=1).fhr == [140] * 4
    with pytest.raises(InputError, match="'a' and 'b'; choose one with --bed"):
        rig.rate(bed="b")


def test_bad_frames_are_dropped_and_cost_no_good_one():
    rng = random.Random(0)
    good = [b"?C", b"G", b"\x10\x02H\x10", b"?I"]
    for _ in range(300):
        stream, sent = b"", rng.choices(good, k=4)
        for payload in sent:
            other = framed(b"X\x10\x10")
            noise = bytes(rng.choices(b"\x10\x02\x03G\xff", k=rng.randrange(9)))
            stream += rng.choice([noise, other[: rng.randrange(len(other) - 1)], other[:-1] + b"?"]) + framed(payload)
        deframer, size = Deframer(), rng.choice([1, 3, 1000])
        pieces = (stream[at : at + size] for at in range(0, len(stream), size))
        assert [payload for piece in pieces for payload in deframer.feed(piece)] == sent


def test_a_host_that_stops_reading_holds_nothing_up(rig):
    for _ in range(300):  # far more than a terminal holds; a write that waited would never return
        rig.line.send(bytes(1000), rig.now)
    while rig.host.has_data(0.1):
        os.read(rig.host.cable, 65536)
    rig.rates(2)
    assert rig.poll().fhr == [140] * 4 and not rig.line_said


def test_a_port_that_goes_away_is_opened_again(rig):
    rig.command(b"G")
    rig.host.unplug()
    for _ in range(3):
        rig.rates(1)
        rig.bridge.answer(rig.now)
    rig.host.plug()
    rig.rates(1, fhr_bpm=120.0)
    rig.bridge.answer(rig.now)
    assert decoded(rig.host.read()).fhr == [140] * 4
    assert "has gone" in rig.line_said[0] and "is back" in rig.line_said[-1]


def test_a_port_that_is_not_there(tmp_path, capsys):
    assert main(["series50", f"ipc://{tmp_path}/e", "--port", str(tmp_path / "absent")]) == 2
    assert "cannot open the serial port" in capsys.readouterr().err


def test_the_command_sends_one_bed_of_an_encrypted_engine(host, tmp_path):
    (engine_key, engine_secret), (own_key, own_secret) = (keys.generate(tmp_path / name) for name in "ab")
    options = ["--port", host.port, "--bed", "room 2", "--baud", 2400, "--key", own_secret, "--server-key", engine_key]
    with (
        Publisher(ANY_PORT, key=engine_secret, allow=[own_key]) as publisher,
        process(*STREAMFECG, "series50", publisher.endpoint, *options) as bridge,
    ):
        read_until(bridge, "Waiting for the central station")
        _, _, control, _, _, speed, _ = termios.tcgetattr(host.far_end)
        assert (speed, control & (termios.CSIZE | termios.PARENB | termios.CSTOPB)) == (termios.B2400, termios.CS8)
        beds = {bpm: Channel([publisher], bed) for bpm, bed in ((100.0, "room 2/x"), (150.0, "room 2"))}
        seen = set()
        for tick in range(20 * PATIENCE_S):
            publisher.new_subscriptions()
            for bpm, channel in beds.items():
                channel.acquired_ns = time.time_ns()
                channel.publish([Rate(tick / 4, tick / 4, bpm, 80.0, 1.0)])
            host.send(framed(b"?C"))
            seen |= set(decoded(host.read()).fhr)
            if seen - {0}:
                break
        assert seen - {0} == {150}
        host.send(framed(b"?I"))
        identity = host.read()
        assert len(identity) == 27 and identity.startswith(b"I") and identity.endswith(b"room 2    ")
        bridge.send_signal(signal.SIGTERM)
        assert bridge.wait(PATIENCE_S) == 0
