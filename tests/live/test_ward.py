"""Many beds on one endpoint, and engines on several hosts."""

import contextlib
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import pytest
from device_rigs import is_exclusive, port_that_sends
from live_rigs import ANY_PORT, STREAMFECG, engine, matching, process, read_until, receive_until, steady_pipeline

from streamfecg import InputError, Subscriber
from streamfecg.cli import main
from streamfecg.formats.leads import open_leads
from streamfecg.live.loop import Control
from streamfecg.live.ward import supervisor
from streamfecg.live.ward import worker as ward_worker
from streamfecg.live.ward.file import read_ward
from streamfecg.recording.folder import results_folder
from streamfecg.wire import keys
from streamfecg.wire.publisher import Publisher


def ward_file(folder, beds, defaults="speed = 50"):
    steady_pipeline(folder)
    tables = "".join(f'[[bed]]\nname = "{name}"\n{lines}\n' for name, lines in beds.items())
    path = folder / "ward.toml"
    path.write_text(f'[defaults]\nsource = "sim"\npipeline = "steady.toml"\n{defaults}\n{tables}')
    return path


def assert_undisturbed(messages, bed):
    rates = matching(messages, kind="rate", bed=bed)
    assert len(rates) > 10 and [rate["time_s"] for rate in rates] == [tick / 4 for tick in range(len(rates))]
    assert not matching(messages, bed=bed, name="bed_failed")


def test_a_failing_bed_is_reported_and_restarted_and_disturbs_no_other(tmp_path):
    beds = {"good": "speed = 5", "faulty": 'settings.steady.fault = "raise"', "absent": 'source = "absent.edf"'}
    with (
        engine("ward", ward_file(tmp_path, beds), "--workers", "1", "--wait-for-subscriber") as run,
        Subscriber(run.endpoint) as feed,
    ):
        messages = receive_until(feed, kind="status", bed="faulty", state="failed")
        assert "division by zero" in messages[-1]["alarms"][0]["text"]
        assert matching(messages, kind="rate", bed="faulty")[-1]["fhr_bpm"] is None
        messages += receive_until(feed, kind="restart", bed="faulty")
        messages += receive_until(feed, kind="rate", bed="faulty", time_s=30.0)
        with Subscriber(run.endpoint, kinds=["meta"], beds=["good"]) as late:
            assert receive_until(late, kind="meta")[-1]["fs"] == 1000
        run.terminate()
        messages += receive_until(feed, kind="status", bed="good", state="ended")
        assert run.wait(60) == 0 and "absent: failed" in run.stdout.read()
    assert "absent.edf" in matching(messages, bed="absent", name="bed_failed")[0]["text"]
    assert_undisturbed(messages, "good")


@pytest.mark.parametrize(("beds", "samples"), [(2, 100), (ward_worker.CROWDED_BEDS + 1, 250)])
def test_every_message_passes_the_relay_in_order_and_a_crowded_worker_sends_longer_waves(tmp_path, beds, samples):
    path = ward_file(tmp_path, dict.fromkeys(range(beds), ""), "speed = 20\nblock = 10\nduration = 4")
    with engine("ward", path, "--workers", "1", "--wait-for-subscriber") as run, Subscriber(run.endpoint) as feed:
        messages = [message for _ in range(beds) for message in receive_until(feed, kind="status", state="ended")]
    assert not matching(messages, kind="gap")
    for bed in map(str, range(beds)):
        assert_undisturbed(messages, bed)
        waves = [(wave["time_s"], len(wave["uv"])) for wave in matching(messages, kind="wave", bed=bed)]
        assert waves == [(start / 1000, samples) for start in range(0, 4000, samples)]


def test_a_worker_that_dies_or_hangs_is_replaced(tmp_path, monkeypatch):
    def stalled(self, each, now, usual=supervisor.Supervisor._stalled):  # time flies for the hanging worker alone
        hanging = 2 in each.beds and not each.cause and (tmp_path / "hang.done").exists()
        return usual(self, each, now + hanging * supervisor.STALL_S)

    monkeypatch.setattr(supervisor.Supervisor, "_stalled", stalled)
    monkeypatch.chdir(tmp_path)  # where a core dump would go
    causes = {"crash": "signal", "hang": "stopped responding"}
    faulty = {fault: f'settings.steady.fault = "{fault}"' for fault in causes}
    beds = read_ward(ward_file(tmp_path, {"good": "speed = 5"} | faulty)).beds
    control, messages = Control(), []
    with Publisher(ANY_PORT) as publisher, Subscriber(publisher.endpoint, kinds=["rate", "event"]) as feed:
        thread = threading.Thread(target=supervisor.Supervisor(beds, 3, publisher, print).run, args=(control, True))
        thread.start()
        try:
            while len({rate["bed"] for rate in matching(messages, time_s=30.0)} & causes.keys()) < 2:
                messages += receive_until(feed, kind="rate", time_s=30.0)  # which only a second run reaches
        finally:
            control.stop()
            thread.join()
    for fault, cause in causes.items():
        assert cause in matching(messages, bed=fault, name="bed_failed")[0]["text"]
    assert_undisturbed(messages, "good")


FAKE_USB = """
import types
from serial.tools import list_ports


def comports():
    lines = Path(__file__).with_name("usb.txt").read_text().splitlines()
    return [
        types.SimpleNamespace(device=name, vid=1, pid=1, serial_number=serial, location=serial)
        for name, serial in map(str.split, lines)
    ]


list_ports.comports = comports
"""


def test_a_new_worker_keeps_to_the_beds_device_and_lets_it_go_in_order_when_the_supervisor_is_killed(tmp_path):
    with port_that_sends(b"1\n" * 5) as first, port_that_sends(b"2\n" * 5) as second:
        path = ward_file(tmp_path, {"a": f'source = "serial:{first}"'}, 'fs = 500\nrecord = "out"')
        with (tmp_path / "steady.py").open("a") as file:  # which each worker loads
            file.write(FAKE_USB)
        (tmp_path / "usb.txt").write_text(f"{first} DM00HERS\n{second} DM0OTHER")
        with engine("ward", path) as run, Subscriber(run.endpoint) as feed:

            def worker():
                children = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
                return next(int(pid) for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes())

            assert receive_until(feed, kind="wave")[-1]["uv"][-1] == 1
            (tmp_path / "usb.txt").write_text(f"{first} DM0OTHER\n{second} DM00HERS")
            os.kill(worker(), signal.SIGKILL)
            receive_until(feed, name="bed_failed")
            receive_until(feed, lambda meta: second in meta["source"].split(), kind="meta")
            last = receive_until(feed, kind="wave")[-1]
            assert last["uv"][-1] == 2 and is_exclusive(second)
            run.kill()
            assert "Traceback" not in run.stdout.read()  # which ends when the worker does
        assert not is_exclusive(second)
    header = max((tmp_path / "out").glob("*.hea"), key=os.path.getmtime)
    assert (results_folder(header) / "summary.json").exists() and open_leads(header).samples >= last["time_s"] * 500


def test_a_worker_that_is_stuck_does_not_outlive_its_supervisor(monkeypatch):
    theirs, ours = multiprocessing.Pipe(duplex=False)
    control, exits = Control(), []
    monkeypatch.setattr(ward_worker, "STOP_S", 0.01)
    monkeypatch.setattr(os, "_exit", exits.append)
    ours.close()
    with theirs:
        ward_worker._hold_on(theirs, ward_worker.Vitals(warm=True), control)
    assert control.stopping and exits == [1]


def test_sound_cards_and_brainflow_boards_have_processes_of_their_own(tmp_path):
    sources = ["audio:one", "sim", "audio:two", "brainflow:playback,file=a, b.csv,master_board=0", "cyton:COM3"]
    beds = read_ward(ward_file(tmp_path, {k: f'source = "{source}"' for k, source in enumerate(sources)})).beds
    assert beds[3].source == f"brainflow:playback,file={tmp_path / 'a, b.csv'},master_board=0"
    assert [list(each.beds) for each in supervisor.Supervisor(beds, 1, None, print)._workers] == [[1, 4], [0], [2], [3]]


def test_a_ward_ends_with_its_beds_and_fails_if_one_never_ran(tmp_path):
    path = ward_file(tmp_path, {"good": "", "absent": 'source = "absent.edf"'})
    options = ["--duration", "10", "--workers", "1", "--wait-for-subscriber"]
    with engine("ward", path, *options) as run, Subscriber(run.endpoint) as feed:
        assert receive_until(feed, kind="status", bed="absent", state="ended")[-1]["alarms"]
        assert run.wait(300) == 1 and "good: ended" in run.stdout.read()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"0 \[\[bed\]\]"),
        ("[bed]\nname = 'a'", r"written as \[\[bed\]\]"),
        ("format = 2", "another release"),
        ("[[bed]\n", "line 1"),
        ("[[bed]]\nname = 'a'", "bed 1: it needs a name and a source"),
        ("[[bed]]\nname = 'a'\nsource = 'sim'\n" * 2, "bed 2: another bed is named 'a'"),
        ("[[bed]]\nname = 'a'\nsource = 'sim'\nspeed = -1", "speed must be a positive number"),
        ("[[bed]]\nname = 'a'\nsource = 'sim'\nsped = 1", "unknown key 'sped'"),
        ("[[bed]]\nname = 'a'\nsource = 'sim'\npipeline = 'absent'", "no pipeline"),
    ],
)
def test_a_wrong_ward_file_is_refused(tmp_path, text, message):
    (tmp_path / "ward.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_ward(tmp_path / "ward.toml")


def test_a_missing_ward_file_is_a_wrong_call(tmp_path):
    assert main(["ward", str(tmp_path / "absent.toml")]) == 2


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """Network namespaces: a desk, with a link of its own to each of two rooms. None has any other route."""
    if not shutil.which("ip") or os.geteuid() != 0:
        pytest.skip("network namespaces need root and iproute2")
    desk, *rooms = names = [f"streamfecg-{os.getpid()}-{host}" for host in ("desk", "room0", "room1")]
    with contextlib.ExitStack() as cleanup:
        try:
            for name in names:
                ip("netns", "add", name)
                cleanup.callback(ip, "netns", "delete", name)
            for k, room in enumerate(rooms):
                ip("-n", desk, "link", "add", f"link{k}", "type", "veth", "peer", "name", f"link{k}", "netns", room)
                for host, number in ((desk, 1), (room, 2)):
                    ip("-n", host, "address", "add", f"10.77.{k}.{number}/24", "dev", f"link{k}")
                    ip("-n", host, "link", "set", f"link{k}", "up")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this system does not allow network namespaces: {error.stderr.decode()}")
        yield names


def test_one_subscriber_follows_encrypted_engines_on_two_hosts_through_a_cut_link(hosts, tmp_path):
    desk, *rooms = hosts
    desk_public, desk_secret = keys.generate(tmp_path / "desk")
    path = ward_file(tmp_path, {"a": ""}, defaults="")
    commands = [["ward", path], ["run", "sim", "--bed", "b", "--pipeline", tmp_path / "steady.toml"]]
    with contextlib.ExitStack() as stack:
        endpoints, options = [], ["--key", desk_secret, "--kinds", "rate"]
        for k, (room, command) in enumerate(zip(rooms, commands, strict=True)):
            public, secret = keys.generate(tmp_path / room)
            command += ["--key", secret, "--allow", desk_public]
            run = engine(*command, publish=f"tcp://10.77.{k}.2:*", prefix=["ip", "netns", "exec", room])
            endpoints.append(stack.enter_context(run).endpoint)
            options += ["--server-key", public]
        listen = stack.enter_context(process("ip", "netns", "exec", desk, *STREAMFECG, "listen", *endpoints, *options))
        watchdog = threading.Timer(300, listen.kill)
        watchdog.start()
        stack.callback(watchdog.cancel)

        def rate(bed):
            return json.loads(read_until(listen, f'.*"bed": "{bed}".*')[0])

        before = {bed: rate(bed) for bed in "ab"}
        ip("-n", rooms[0], "link", "set", "link0", "down")
        read_until(listen, "'a': stale: nothing is arriving")
        during = [rate("b") for _ in range(13)]  # until the subscriber has given up the old connection
        assert [message["seq"] - during[0]["seq"] for message in during] == list(range(13))
        ip("-n", rooms[0], "link", "set", "link0", "up")
        read_until(listen, "'a': live again")
        after = rate("a")
    assert after["run"] == before["a"]["run"] and after["time_s"] > before["a"]["time_s"] + 2.5


def test_insecure_publishes_to_another_host_without_keys(hosts, tmp_path):
    desk, room, _ = hosts
    options = ["--insecure", "--wait-for-subscriber", "--duration", "0.3", "--pipeline", steady_pipeline(tmp_path)]
    with engine("run", "sim", *options, publish="tcp://10.77.0.2:*", prefix=["ip", "netns", "exec", room]) as run:
        listen = ["ip", "netns", "exec", desk, *STREAMFECG, "listen", run.endpoint, "--until-end"]
        assert '"fhr_bpm": 140.0' in subprocess.run(listen, capture_output=True, text=True, timeout=300).stdout
