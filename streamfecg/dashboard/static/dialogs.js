// The dialogs. Each is about the stay that it was opened for, and closes if another takes its place.

import { byId, dayAndTime, element, setHidden, setText, spoken } from "./dom.js";
import { download, post, request, stayPath, tell, tellError } from "./requests.js";

let shown = null; // the stay of the open dialog

// A dialog lies under the alarm bar, which grows with its alarms.
const below = new ResizeObserver(() => {
  document.body.style.setProperty("--top", `${byId("alarm-bar").getBoundingClientRect().bottom + 8}px`);
});
for (const part of [document.querySelector("header"), byId("alarm-bar")]) below.observe(part);

export function closeDialogsUnless(stay) {
  if (shown && shown.id !== stay?.id) document.querySelector("dialog[open]")?.close();
}

/** `submit(fields)` may throw, and the dialog then stays open with the error's words. */
function open(name, stay, prepare, submit) {
  document.querySelector("dialog[open]")?.close();
  const dialog = byId(`${name}-dialog`);
  const form = dialog.querySelector("form");
  const [error, main] = [".error", ".main"].map((selector) => form.querySelector(selector));
  shown = stay;
  form.reset();
  setText(error, "");
  prepare(form.elements, (selector) => form.querySelector(selector));
  form.querySelector(".cancel").onclick = () => dialog.close();
  form.onsubmit = async (event) => {
    event.preventDefault();
    main.disabled = true;
    try {
      await submit(form.elements);
      dialog.close();
    } catch ({ message }) {
      setText(error, message);
    }
    main.disabled = false;
  };
  dialog.show(); // not modal: an alarm can be acknowledged meanwhile
  dialog.onkeydown = ({ key }) => {
    if (key === "Escape") dialog.close();
  };
  if (document.activeElement.name === "time") document.activeElement.select();
}

function unseenWarning(bed) {
  const count = bed.unacknowledged.filter(({ category }) => category === "patient").length;
  return count ? `${count > 1 ? `${count} patient alarms have` : "A patient alarm has"} not been acknowledged.` : "";
}

/** For an admitted patient it corrects her label and weeks. */
export function admit(bed) {
  const { admitted, label, weeks } = bed.state.stay;
  const { has_fetus, notes, in_use_s } = bed.state;
  const asks = !admitted && (has_fetus || notes > 0);
  // A free bed's strip may have been blank for days, or begin with the last of the woman before.
  const trace = () => `a trace since ${bed.label(in_use_s)}, ${spoken(bed.endS - in_use_s)} ago`;
  const prepare = (fields, part) => {
    setText(part("h2"), admitted ? `Patient in ${bed.title}` : `Admit to ${bed.title}`);
    setText(part(".main"), admitted ? "Save" : "Admit");
    fields.label.value = label;
    const days = Math.round(7 * weeks);
    if (weeks !== null) [fields.weeks.value, fields.days.value] = [Math.floor(days / 7), days % 7];
    // Neither answer is chosen beforehand: one would mix two patients, and the other cut her trace in two.
    part("fieldset").disabled = part("fieldset").hidden = !asks;
    setText(part("legend"), `The strip has ${has_fetus ? trace() : "a mark or a note"}. Is it hers?`);
    setText(part(".unseen"), admitted ? "" : unseenWarning(bed));
  };
  open("admit", bed, prepare, (fields) =>
    post(stayPath(bed, "admit"), {
      label: fields.label.value,
      weeks: fields.weeks.value ? Number(fields.weeks.value) + Number(fields.days.value) / 7 : null,
      keep: admitted || (asks && fields.trace.value === "hers"),
    }),
  );
}

export function discharge(bed) {
  const prepare = (_, part) => {
    setText(part("h2"), `Discharge ${bed.state.stay.label ? `${bed.state.stay.label} from ` : ""}${bed.title}?`);
    const kept = "You can still print it under Print, Earlier stays.";
    setText(part(".kept"), bed.kept ? kept : "Nothing is being saved, so print the strip first if you need it.");
    const monitored = bed.numbers.fetuses.some(({ bpm }) => bpm !== null) ? "A fetal heart is still being traced." : "";
    setText(part(".unseen"), `${monitored} ${unseenWarning(bed)}`.trim());
  };
  open("discharge", bed, prepare, () => post(stayPath(bed, "discharge")));
}

export function mark(bed) {
  post(stayPath(bed, "mark")).then(() => tell("Marked"), tellError);
}

export function note(bed) {
  open("note", bed, () => {}, (fields) => post(stayPath(bed, "note"), { text: fields.text.value }));
}

function timeIn(stay, field) {
  // A browser's own time field may ask for AM or PM, which neither the strip nor a replay has.
  const [, hours, minutes] = field.value.trim().match(/^(\d\d?)[:., ]?(\d\d)$/) ?? [];
  if (!hours) throw new Error("Write the time as hours and minutes, such as 14:30.");
  const timeS = stay.timeOf(`${hours.padStart(2, "0")}:${minutes}`);
  if (timeS !== null) return timeS;
  throw new Error(`The strip runs from ${stay.fieldValue(stay.startS)} to ${stay.fieldValue(stay.endS)}.`);
}

const timeHint = (stay) => (stay.inRealTime ? "" : "In hours and minutes since the start.");

export function goTo(stay, strip) {
  const prepare = (fields, part) => {
    fields.time.value = stay.fieldValue(strip.view.endS);
    setText(part(".hint"), timeHint(stay));
  };
  open("go-to", stay, prepare, (fields) => strip.centreOn(timeIn(stay, fields.time)));
}

export function print(stay, strip) {
  const prepare = (fields, part) => {
    fields.from.value = stay.fieldValue(Math.max(stay.startS, strip.view.startS));
    fields.until.value = stay.fieldValue(strip.view.endS);
    fields.cm.value = strip.cmAMinute;
    fields.from.oninput = fields.until.oninput = () => (fields.span.value = "part");
    setText(part(".hint"), timeHint(stay));
    setHidden(part(".earlier"), !stay.keeps);
    part(".earlier").onclick = () => earlierStays(stay);
  };
  open("print", stay, prepare, (fields) => {
    const query = new URLSearchParams({ cm: fields.cm.value });
    if (fields.span.value === "part") {
      query.set("from", timeIn(stay, fields.from));
      query.set("until", timeIn(stay, fields.until) + 60);
    }
    tell("Making the PDF…");
    return download(`${stayPath(stay, "report.pdf")}?${query}`);
  });
}

/** Those of one bed, or without one of all. */
export function earlierStays(bed) {
  open("earlier", bed, () => byId("earlier-list").replaceChildren(element("li", "Looking…")));
  const fail = ({ message }) => setText(byId("earlier-dialog").querySelector(".error"), message);
  const build = (stay) => {
    const [item, button] = [element("li"), element("button", "PDF")];
    const who = element("span", stay.label || "Not admitted");
    const when = `${dayAndTime(stay.began)}${stay.closed ? ` to ${dayAndTime(stay.closed)}` : ""}`;
    who.append(element("small", `${stay.bed}, ${when}`));
    button.type = "button";
    button.onclick = async () => {
      button.disabled = true;
      await download(`api/stays/${stay.id}/report.pdf`).catch(fail);
      button.disabled = false;
    };
    item.append(who, button);
    return item;
  };
  request(`api/stays${bed ? `?${new URLSearchParams({ bed: bed.state.name })}` : ""}`)
    .then((response) => response.json())
    .then((stays) => byId("earlier-list").replaceChildren(...stays.map(build)), fail);
}
