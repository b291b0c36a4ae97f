// Keeps an open page logged in. One that is shut out stays as it is, with its alarm, and offers the way back in.

import { byId, setHidden } from "./dom.js";
import { post, tellError } from "./requests.js";

const CHECK_MS = 3000;
const RENEW_MS = 600_000;

export function keepSession(link) {
  let renewedMs = -Infinity;
  async function renew() {
    if (!link.lost && performance.now() - renewedMs < RENEW_MS) return;
    try {
      setHidden(byId("log-out"), !(await post("session")).login);
      setHidden(byId("log-in"), true);
      renewedMs = performance.now();
    } catch ({ status }) {
      setHidden(byId("log-in"), status !== 401);
      if (status === 401) setHidden(byId("log-out"), true);
    }
  }
  byId("log-in").onclick = () => location.reload();
  byId("log-out").onclick = () => post("logout").then(() => location.reload(), tellError);
  setInterval(renew, CHECK_MS);
  renew();
}
