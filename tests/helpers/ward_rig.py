"""The dashboard's state between a made-up engine and a page, on clocks that the test sets."""

import base64
import json

import numpy as np

from streamfecg.dashboard import export
from streamfecg.dashboard.state.history import COLUMNS, SETTLED, STEPS
from streamfecg.dashboard.state.ward import WardState
from streamfecg.dashboard.store import Store
from streamfecg.dashboard.viewer import Viewer

KEY = "engine bed"
LOW = {"category": "patient", "name": "low_fhr", "lead": None, "text": "Low", "time_s": 0.0}
PAGE = 300  # messages of history


class Rig:
    """While `connected` is false the engine goes on unheard. `epoch` is the dashboard's Unix time at `now` 0."""

    def __init__(self, epoch=0.0, folder=None):
        self.epoch = self.engine_epoch = epoch
        self.folder, self.store = folder, None
        self.now = self.time_s = 0.0
        self.run, self.speed = "first", 1.0
        self.connected = True
        self.held = []  # the engine's history
        self.start_dashboard()

    def start_dashboard(self):
        """The one before ends as if it were killed, but for what it had saved."""
        self.close()
        if self.folder:
            self.store = Store(self.folder, ["engine"], keep_days=30)
        stays, fences = (self.store.loaded.stays, self.store.loaded.fences) if self.store else ([], {})
        self.ward = WardState(self.now, stays, fences, wall=lambda: self.epoch + self.now)
        self.viewer = Viewer(self.ward)

    def close(self):
        if self.store:
            self.store.close()

    def save(self):
        stays = self.ward.stays_to_save()
        if self.store:
            self.store.save(stays)
        for stay in stays:
            stay.saved()
        return self.store and self.store.flush(60)

    @property
    def state(self):
        return self.ward.beds[KEY]

    def hear(self, kind, **fields):
        envelope = {"endpoint": "engine", "bed": "bed", "run": self.run, "time_s": self.time_s}
        message = {"kind": kind, **envelope, "acquired_ns": round(1e9 * (self.engine_epoch + self.now)), **fields}
        if kind in ("meta", "rate", "event"):
            self.held.append(message)
        if self.connected:
            self.ward.hear(message, self.now)

    def meta(self, **fields):
        started_ns = round(1e9 * (self.engine_epoch + self.now - self.time_s / self.speed))
        self.hear("meta", **{"speed": self.speed, "started_ns": started_ns, "history_s": 43_200} | fields)

    def rates(self, seconds, fhr_bpm=140.0, **more):
        for _ in range(round(4 * seconds)):
            self.hear("rate", fhr_bpm=fhr_bpm, **{"mhr_bpm": 80.0, "quality": 0.9} | more)
            self.time_s += 0.25
            self.now += 0.25 / self.speed

    def alarm(self, state, **fields):
        notice = LOW | {"time_s": self.time_s, "state": state} | fields
        self.hear("event", **notice)
        return notice

    def restart_engine(self, run, after_s, keeps_history=False):
        self.now += after_s
        self.run, self.time_s, self.held = run, 0.0, self.held if keeps_history else []
        self.meta()

    def reconnect(self, bpm=140.0):
        self.connected = True
        self.meta()
        self.hear("gap", of="rate", missed=1)
        self.rates(0.25, bpm)

    def answer(self, pages=None):
        """Sends the history that the dashboard asks for, and a little more, as an engine does."""
        for _, _, since_ns in list(self.ward.history_to_ask()):
            metas = {each["run"]: each for each in self.held if each["kind"] == "meta"}
            wanted = [each for each in self.held if each["acquired_ns"] >= since_ns - 70e9]
            runs = [[each for each in wanted if each["run"] == run] for run in dict.fromkeys(e["run"] for e in wanted)]
            parts = [run[k : k + PAGE] for run in runs for k in range(0, len(run), PAGE)]
            for part in parts[:pages]:
                page = {f"{kind}s": [each for each in part if each["kind"] == kind] for kind in ("rate", "event")}
                run = part[0]["run"]
                self.hear("history", run=run, meta=metas.get(run), next=None if part is parts[-1] else "more", **page)

    def frame(self, **request):
        self.ward.review(self.now)
        self.viewer.ask(request)
        return json.loads(json.dumps(self.viewer.frame(self.now), allow_nan=False))

    def bed(self, **request):
        (entry,) = self.frame(**request)["beds"]
        return entry

    def acknowledge(self):
        self.state.acknowledge([alarm["id"] for alarm in self.bed()["alarms"]], self.now)

    def csv(self):
        """The fetal rates, by time."""
        rows = [line.split(",") for line in "".join(export.csv_pieces(self.state.stay)).splitlines()[1:]]
        return {float(row[0]): float(row[1]) if row[1] else None for row in rows}

    def episodes(self, *categories):
        stay = self.state.stay
        zero_s = stay.runs[0].zero_s
        return sorted(
            (each.name, each.start_s - zero_s, each.end_s and each.end_s - zero_s)
            for each in stay.episodes
            if each.category in categories
        )


def column(entry, name):
    """By slot, as the page reads it; None is blank."""
    found = {}
    for span in entry["rates"]:
        rows = np.frombuffer(base64.b64decode(span["codes"]), "<u2").reshape(-1, len(COLUMNS))
        codes = rows[:, COLUMNS.index(name)]
        if name.endswith("baseline"):
            codes = codes % SETTLED * (rows[:, COLUMNS.index(name.split()[0])] > 0)
        found.update(enumerate([(code - 1) / STEPS[name] if code else None for code in codes.tolist()], span["first"]))
    return found
