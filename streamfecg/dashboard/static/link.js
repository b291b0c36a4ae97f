// The WebSocket. The page asks for each frame, so a frame is never older than the question that it answers.

const LOST_S = 2.5;
const REDIAL_S = 8; // a socket that is silent for this long is replaced
const RETRY_S = 1;

/** A stopwatch on two clocks: one of them stops while a tablet sleeps, and the other can be set back. */
function stopwatch() {
  const [monotonic, calendar] = [performance.now(), Date.now()];
  return () => Math.max(performance.now() - monotonic, Date.now() - calendar) / 1000;
}

export class Link {
  /** The most seconds that can have passed since the last frame was made. */
  age = stopwatch();
  #socket;
  #asked;
  #closed = false;

  constructor(question, onFrame, onClose) {
    Object.assign(this, { question, onFrame, onClose });
    this.#dial();
    setInterval(() => {
      if (this.#asked() > REDIAL_S || this.#socket.readyState === WebSocket.CLOSED) this.#dial();
    }, RETRY_S * 1000);
  }

  get lost() {
    return this.#closed || this.age() > LOST_S;
  }

  #dial() {
    if (this.#socket) {
      this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
      this.#socket.close();
    }
    const socket = (this.#socket = new WebSocket(new URL("live", location.href).href.replace(/^http/, "ws")));
    const ask = (question) => {
      this.#asked = stopwatch();
      socket.send(JSON.stringify(question));
    };
    this.#asked = stopwatch();
    socket.onopen = () => ask(this.question());
    socket.onmessage = ({ data }) => {
      [this.age, this.#closed] = [this.#asked, false];
      this.onFrame(JSON.parse(data));
      ask(this.question());
    };
    socket.onclose = () => {
      this.#closed = true;
      this.onClose();
    };
  }
}
