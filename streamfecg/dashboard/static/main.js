// Joins the parts, and chooses the view: #ward, #bed=NAME, #bed=NAME&setup, or else the only bed or the ward.

import { AlarmBar } from "./alarms.js";
import { Bed } from "./bed.js";
import { BedView } from "./bed-view.js";
import { byId, setAttribute, setHidden, setNote, setText, timeOfDay } from "./dom.js";
import { closeDialogsUnless, earlierStays } from "./dialogs.js";
import { Link } from "./link.js";
import { Recording } from "./recording.js";
import { keepSession } from "./session.js";
import { SetupView } from "./setup-view.js";
import { Sound } from "./sound.js";
import { WardView } from "./ward-view.js";

const WATCH_MS = 200; // how often the page is redrawn when no frame comes

let beds = new Map();
let station = { unanswered: [] }; // what a frame says besides the beds
const alarmBar = new AlarmBar();
const sound = new Sound(byId("sound"));
const bedView = new BedView();
const wardView = new WardView();
const setupView = new SetupView();
const question = () => ({ bed: (bedView.bed ?? setupView.bed)?.key, lead: bedView.lead, all_leads: !!setupView.bed });
const link = new Link(question, receive, render);

function receive(frame) {
  const known = beds;
  const made = (entry) => (entry.review ? new Recording(entry.key, link, entry) : new Bed(entry.key, link));
  beds = new Map(frame.beds.map((entry) => [entry.key, entry.reset ? made(entry) : known.get(entry.key)]));
  station = frame;
  for (const entry of frame.beds) {
    const { key, name, endpoint } = entry;
    const bed = beds.get(key);
    const shared = frame.beds.some((other) => other.name === name && other.key !== key);
    bed.update(entry);
    Object.assign(bed, { keeps: frame.keeps, kept: frame.keeps && !frame.store_alarm });
    bed.title = shared ? `${name} · ${endpoint.replace("tcp://", "")}` : name;
    bed.address = `#${new URLSearchParams(shared ? { bed: name, at: endpoint } : { bed: name })}`;
  }
  render();
}

function render() {
  const all = [...beds.values()];
  const route = new URLSearchParams(location.hash.slice(1));
  const [name, at] = [route.get("bed"), route.get("at")];
  const named = all
    .filter(({ state }) => name === null || state.name === name)
    .filter(({ state }) => at === null || state.endpoint === at);
  // A name that two engines use is never guessed at: the ward shows both.
  const recording = all.find((each) => each.reviewed);
  const bed = recording ?? (named.length === 1 && !route.has("ward") ? named[0] : null);
  const view = bed ? (route.has("setup") && !recording ? "setup" : "bed") : named.length ? "ward" : "nothing";
  // The alarms come first, so that no fault in drawing can silence them.
  const sounding = alarmBar.show(all, bed, link.lost, station);
  sound.update(sounding);
  for (const id of ["bed", "setup", "ward", "nothing"]) setHidden(byId(id), id !== view);
  setAttribute(document.body, "data-review", !!recording);
  bedView.show(view === "bed" ? bed : null);
  setupView.show(view === "setup" ? bed : null);
  if (view === "ward") wardView.show(all);
  closeDialogsUnless(bed);
  const waiting = name === null ? "Waiting for an engine" : `Waiting for the bed “${name}”`;
  const starting = "The engine is starting. The first time, this can take a few minutes.";
  setText(byId("nothing"), station.starting && !link.lost ? starting : waiting);
  renderHeader(all, bed, view === "ward" || (name === null && !bed), sounding);
}

function renderHeader(all, bed, atWard, sounding) {
  const title = bed?.title ?? "Ward";
  const tab = `${{ patient: "!!! ", technical: "! " }[sounding] ?? ""}${title} · streamfecg`;
  if (document.title !== tab) document.title = tab;
  setText(byId("title"), title);
  setText(byId("clock"), timeOfDay(Date.now() / 1000, true));
  const { speed, source } = bed?.state ?? {};
  const pace = speed === 1 ? "" : `Replay at ${speed ? `${speed} ×` : "full speed"} · `;
  const live = all.filter((each) => each.live).length;
  setText(byId("subtitle"), bed ? pace + (source === title ? "" : source) : `${live} of ${all.length} ${all.length === 1 ? "bed" : "beds"} live`);

  setHidden(byId("patient"), !bed);
  setText(byId("patient"), bed?.patient || "Admit");
  setAttribute(byId("patient"), "data-admitted", !!bed?.state.stay.admitted);
  setHidden(byId("discharge"), !bed || bed.state.stay.vacant);
  setHidden(byId("earlier-stays"), !(atWard && station.keeps));

  const others = all.filter((each) => each !== bed && each.alarms.length);
  const alarms = others.flatMap((each) => each.alarms);
  const elsewhere = others.length ? `: ${others.length} other ${others.length > 1 ? "beds" : "bed"} in alarm` : "";
  const toWard = byId("to-ward");
  setNote(toWard, atWard ? "" : `‹ Ward${elsewhere}`);
  setAttribute(toWard, "data-level", ["patient", "technical"].find((l) => alarms.some((a) => a.category === l)) ?? "");
  setAttribute(toWard, "data-acknowledged", alarms.length > 0 && alarms.every((alarm) => alarm.acknowledged));
}

keepSession(link);
byId("earlier-stays").onclick = () => earlierStays(null);
setInterval(() => link.age() * 1000 > WATCH_MS && render(), WATCH_MS);
addEventListener("hashchange", render);
document.addEventListener("visibilitychange", render);
render();
