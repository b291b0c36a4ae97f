"""A bed keeps to its own device, and has its serial port to itself. Pseudo-terminals stand in for USB adapters."""

import contextlib
import errno
import itertools
import multiprocessing
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from device_rigs import is_exclusive, port_that_sends, read_samples
from serial.tools import list_ports

from streamfecg import InputError
from streamfecg.live.ward.claims import ClaimRecord, WardClaim
from streamfecg.sources.devices import portaudio, serial_port
from streamfecg.sources.devices.portaudio import SoundInput
from streamfecg.sources.identity import Claim, usb_identities
from streamfecg.sources.spec import make_source


@pytest.fixture(scope="module")
def ports():
    """Two, which send their own number."""
    with port_that_sends(b"0\n" * 5) as first, port_that_sends(b"1\n" * 5) as second:
        yield first, second


@pytest.fixture
def plug(monkeypatch, ports):
    """Says what is behind each port: (serial number, socket), or None."""

    def plug(*devices):
        listed = [
            SimpleNamespace(device=name, vid=1, pid=2, serial_number=device[0], location=device[1])
            for name, device in zip(ports, devices, strict=True)
            if device
        ]
        monkeypatch.setattr(list_ports, "comports", lambda: listed)

    return plug


def port_opened(source):
    with contextlib.closing(source):
        source.open()
        return int(np.nanmax(read_samples(source, 3)))


HERS, OTHER = ("DM00HERS", "1-1"), ("DM0OTHER", "1-2")


@pytest.mark.parametrize(
    ("before", "after", "outcome"),
    [
        ([HERS, OTHER], [OTHER, HERS], 1),
        ([HERS, OTHER], [("DM0OTHER", "1-1"), ("DM00HERS", "1-2")], 1),
        ([HERS, OTHER], [OTHER, None], r"waiting for .*DM00HERS.*DM0OTHER.* may be another patient's"),
        ([HERS, None], [None, None], "may be another patient's"),  # the name is still there, but is not on USB
        ([(None, "1-1"), (None, "1-2")], [(None, "1-2"), (None, "1-1")], 1),
        ([(None, "1-1"), None], [(None, "1-2"), None], "USB socket 1-2.* may be another patient's"),
        ([HERS, ("DM00HERS", "1-2")], [("DM00HERS", "1-2"), HERS], 1),
        ([HERS, ("DM00HERS", "1-2")], [("DM00HERS", "1-2"), None], "may be another patient's"),
        ([HERS, None], [("DM00HERS", "1-2"), HERS], 1),
        ([("0001", "1-1"), None], [("0001", "1-2"), None], "may be another patient's"),
        ([("0001", None), None], [("0001", None), None], 0),
        ([("DM00HERS", None), ("DM00HERS", None)], [("DM00HERS", None), None], "cannot be told"),
        ([None, None], [OTHER, None], "may be another patient's"),
    ],
)
def test_a_reconnect_follows_the_device_or_says_why_not(plug, ports, before, after, outcome):
    source = make_source(f"serial:{ports[0]}", fs=500)
    plug(*before)
    assert port_opened(source) == 0
    plug(*after)
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            source.open()
    else:
        assert port_opened(source) == outcome
    plug(*before)
    if outcome != "cannot be told":
        assert port_opened(source) == 0


def test_a_link_is_followed_to_the_device(plug, ports, tmp_path):
    (tmp_path / "link").symlink_to(ports[0])
    source = make_source(f"serial:{tmp_path / 'link'}", fs=500)
    plug(HERS, OTHER)
    assert port_opened(source) == 0
    plug(OTHER, HERS)
    assert port_opened(source) == 1


def test_a_bed_that_never_had_a_device_does_not_take_one_that_has_moved_into_its_name(plug, ports):
    records = multiprocessing.RawArray(ClaimRecord, 2)

    def start(bed):
        source = make_source(f"serial:{ports[bed]}", fs=500)
        source.claim = WardClaim(records, bed)
        return port_opened(source)

    plug(HERS, None)
    assert start(0) == 0
    plug(None, HERS)
    with pytest.raises(InputError, match="is the device of another bed"):
        start(1)
    assert start(0) == 1
    plug(OTHER, HERS)
    assert start(0) == 1


@pytest.mark.parametrize("serials", [("DM000AAA", "DM000BBB", "DM000CCC"), ("DM000AAA",) * 3, ("", "", "0001")])
def test_however_a_wards_devices_are_renamed_or_missing_no_bed_gets_anothers(serials):
    records = multiprocessing.RawArray(ClaimRecord, 3)
    claims = [WardClaim(records, bed) for bed in range(3)]
    for order in [order for count in (3, 1, 2) for order in itertools.permutations(range(3), count)]:
        present = usb_identities([(f"tty{k}", "model", serials[bed], f"1-{bed}") for k, bed in enumerate(order)])
        for bed, claim in enumerate(claims):
            if bed in order:
                claim.hold(device := claim.choose(present, lambda: present[bed]))  # noqa: B023
                assert device == present[order.index(bed)]
            else:
                with pytest.raises(InputError):
                    claim.choose(present, None)


@pytest.mark.parametrize(("socket", "shared"), [("", True), ("1-1", False)])
def test_two_beds_may_share_a_sound_server_but_not_a_usb_device(socket, shared):
    records = multiprocessing.RawArray(ClaimRecord, 2)
    present = usb_identities([("input", "model", "", socket)])
    WardClaim(records, 0).hold(present[0])
    with contextlib.nullcontext() if shared else pytest.raises(InputError, match="another bed"):
        assert WardClaim(records, 1).choose(present, lambda: present[0]) == present[0]


def test_sound_cards_of_one_name_are_told_apart_by_their_sockets(monkeypatch, tmp_path):
    def cards(folder, sockets, listed):
        """The cards are numbered in this order. PortAudio lists those that are not busy."""
        for number, socket in enumerate(sockets):
            interface = tmp_path / "usb" / socket / f"{socket}:1.0"
            interface.mkdir(parents=True, exist_ok=True)
            (interface.parent / "serial").write_text("20190808AB\n")
            (tmp_path / folder / f"card{number}").mkdir(parents=True)
            (tmp_path / folder / f"card{number}" / "device").symlink_to(interface)
        monkeypatch.setattr(portaudio, "SOUND_CARDS", tmp_path / folder)
        return portaudio.identities([SoundInput(k, f"USB Audio: - (hw:{k},0)", "ALSA", 2, 48_000) for k in listed])

    claim = Claim()
    claim.hold(cards("first", ["1-1", "1-2"], [0])[0])
    assert "hw:1,0" in claim.choose(cards("swapped", ["1-2", "1-1"], [0, 1]), None).name
    with pytest.raises(InputError, match="another patient's"):
        claim.choose(cards("other alone", ["1-2"], [0]), None)


def test_sound_cards_that_only_a_number_in_their_names_tells_apart_are_not_reconnected():
    inputs = [SoundInput(k, name, "MME", 2, 48_000) for k, name in enumerate(["Line (Box)", "Line (2- Box)"])]
    claim = Claim()
    claim.hold(portaudio.identities(inputs)[0])
    with pytest.raises(InputError, match="cannot be told from another"):
        claim.choose(portaudio.identities(inputs[:1]), None)


def test_an_open_port_is_shut_to_programs_that_ask_for_no_lock(ports):
    def opens_for_a_user():
        user = {"user": 65534} if os.geteuid() == 0 else {}  # root is let in whatever the flag says
        return subprocess.run(["sh", "-c", f": < {ports[0]}"], capture_output=True, **user).returncode == 0

    os.chmod(ports[0], 0o666)
    with contextlib.closing(make_source(f"serial:{ports[0]}", fs=500)) as source:
        source.open()
        assert is_exclusive(ports[0]) and not opens_for_a_user()
    assert not is_exclusive(ports[0]) and opens_for_a_user()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_program_that_came_first_is_named(monkeypatch, ports):
    monkeypatch.setattr(serial_port, "PSEUDO_TERMINALS", "/nowhere/")
    with open(ports[1], "rb") as port, subprocess.Popen(["sleep", "60"], stdin=port) as other:
        try:
            with pytest.raises(InputError, match=f"another program has it .*sleep, process {other.pid}"):
                make_source(f"serial:{ports[1]}", fs=500).open()
        finally:
            other.kill()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((errno.EBUSY, "could not open port"), "another program has it"),
        ((errno.EAGAIN, "Could not exclusively lock port"), "another program has it"),
        (("could not open port 'COM3': PermissionError(13, 'Zugriff verweigert', None, 5)",), "another program has it"),
        (("could not open port 'COM3': OSError(16, 'In use.', None, 170)",), "another program has it"),
        (("could not open port 'COM3': FileNotFoundError(2, 'Not found.', None, 2)",), "does not exist"),
        ((errno.EACCES, "could not open port"), "permission denied"),
    ],
)
def test_each_systems_error_is_put_in_words(monkeypatch, tmp_path, arguments, message):
    def refuse(*_, **__):
        raise serial.SerialException(*arguments)

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(InputError, match=message):
        make_source(f"cyton:{tmp_path / 'port'}").open()
