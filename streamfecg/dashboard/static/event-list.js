// The list of a stay's events, the newest first.

import { byId, element, setAttribute, setList } from "./dom.js";
import { isListed, markOf } from "./episodes.js";

const MOST_FINDINGS = 100; // of a live bed, and as many technical events; patient alarms, marks and notes are all listed

const isKey = ({ category, name }) => category === "patient" || (category === "staff" && name !== "acknowledgement");
const newestFirst = (a, b) => b.start_s - a.start_s || (b.id ?? 0) - (a.id ?? 0);

export class EventList {
  #keyOnly = false;
  #listed;

  constructor(onChoose) {
    this.onChoose = onChoose;
    const filter = byId("key-events");
    filter.onclick = () => setAttribute(filter, "aria-pressed", (this.#keyOnly = !this.#keyOnly));
  }

  show(stay) {
    const signature = [stay.id, stay.revision, stay.twins, this.#keyOnly].join();
    if (this.#listed?.stay === stay && this.#listed.signature === signature) return;
    this.#listed = { stay, signature };
    const restarts = stay.runs
      .slice(1)
      .map(({ start_s }) => ({ name: "restart", text: "The engine restarted", start_s, end_s: start_s }));
    const all = [...[...stay.episodes.values()].filter(isListed), ...restarts].sort(newestFirst);
    const others = this.#keyOnly ? [] : all.filter((event) => !isKey(event));
    const findings = others.filter(({ category }) => category === "ctg");
    const rest = folded(others.filter(({ category }) => category !== "ctg"));
    const most = stay.reviewed ? Infinity : MOST_FINDINGS;
    const events = [...all.filter(isKey), ...findings.slice(0, most), ...rest.slice(0, most)]
      .sort(newestFirst)
      .map((event) => ({ ...event, text: words(stay, event), when: stay.label(event.start_s) }));
    setList(byId("events"), events, (event) => {
      const [item, button, text] = [element("li"), element("button"), element("span", event.text)];
      text.dir = "auto";
      button.append(element("time", event.when), element("b", markOf(event)), text);
      Object.assign(button.dataset, { level: event.category ?? "", name: event.name });
      button.onclick = () => this.onChoose(event.start_s);
      item.append(button);
      return item;
    });
  }
}

/** What repeats becomes one line, at the time of the latest. */
function folded(events) {
  const kinds = new Map();
  for (const event of events) {
    const key = [event.name, event.lead, event.heart, event.category === "staff" && event.text].join("\n");
    const latest = kinds.get(key) ?? { ...event, count: 0 };
    kinds.set(key, Object.assign(latest, { count: latest.count + 1, firstS: event.start_s }));
  }
  return [...kinds.values()];
}

function words(stay, event) {
  const text = stay.about(event) || "Mark";
  const repeats = event.count > 1 && `${event.count} times since ${stay.label(event.firstS)}`;
  const more = [event.end_s === null && "ongoing", repeats].filter(Boolean);
  return more.length ? `${text.replace(/\.$/, "")} (${more.join("; ")})` : text;
}
