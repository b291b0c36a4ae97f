// What the page asks of the server besides its frames, and how it says that something did not work.

import { byId, setNote } from "./dom.js";

const PATIENCE_MS = 8000;
const SHOWN_MS = 6000;

/** Throws an Error with words for the user, and with the `status` of the answer if there was one. */
export async function request(path, options = {}) {
  let response;
  try {
    response = await fetch(path, options);
  } catch {
    throw new Error("The dashboard did not answer, so this may not have been done.");
  }
  if (response.ok) return response;
  throw Object.assign(new Error(await response.text()), { status: response.status });
}

export async function post(path, body = {}) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return (await request(path, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) })).json();
}

export const stayPath = (stay, what) => `api/stays/${stay.id}/${what}`;

let hiding;

export function tell(text) {
  setNote(byId("message"), text);
  clearTimeout(hiding);
  hiding = setTimeout(() => setNote(byId("message"), ""), SHOWN_MS);
}

export const tellError = ({ message }) => tell(message);

/** Saves a file that the server makes. A link would show a refusal in place of the ward. */
export async function download(path) {
  const response = await request(path);
  const link = document.createElement("a");
  link.download = response.headers.get("Content-Disposition").match(/filename="(.*)"/)[1];
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
