// Small helpers. Text reaches the page only as textContent, so nothing that an engine sends can become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// These write only what has changed, so that an idle ward costs no layout.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setAttribute(node, name, value) {
  if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
}

export function setHidden(node, hidden) {
  if (node.hidden !== hidden) node.hidden = hidden;
}

export function setNote(node, text) {
  setText(node, text);
  setHidden(node, !text);
}

export function setRate(node, bpm) {
  setText(node, figure(bpm));
  setAttribute(node, "data-known", bpm != null);
}

const listed = new WeakMap();

/** Fills `parent` with `build(item)` for each item, unless it holds these items already. */
export function setList(parent, items, build) {
  const signature = JSON.stringify(items);
  if (listed.get(parent) === signature) return;
  listed.set(parent, signature);
  parent.replaceChildren(...items.map(build));
}

export const figure = (value, digits = 0) => (value == null ? "?" : value.toFixed(digits));

export function timeOfDay(unixS, withSeconds = false) {
  const date = new Date(unixS * 1000);
  const parts = [date.getHours(), date.getMinutes(), date.getSeconds()].slice(0, withSeconds ? 3 : 2);
  return parts.map((part) => String(part).padStart(2, "0")).join(":");
}

export function dayAndTime(unixS, inFull = false) {
  const parts = { day: "numeric", month: "short", year: inFull ? "numeric" : undefined };
  return `${new Date(unixS * 1000).toLocaleDateString("en-GB", parts)} ${timeOfDay(unixS, inFull)}`;
}

export function spoken(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
  return minutes ? `${minutes} min` : `${Math.floor(seconds)} s`;
}
