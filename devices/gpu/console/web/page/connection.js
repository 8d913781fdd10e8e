/** The page's two connections to the back end: one for the state, and noVNC's for the monitor that is shown. */
// @ts-ignore: The server adds this folder, from npm.
import RFB from "./novnc/core/rfb.js";

const RETRY_MS = 1000;

export class Connection {
  /** What the back end last said, as in state.ts. It is undefined while the back end cannot be reached. */
  state;
  /** Why there is no state: "connecting", "gone" or "expired". */
  absence = "connecting";
  /** The index of the monitor that is shown. */
  monitor = 0;
  /** noVNC, once it is connected. */
  rfb;
  /** Whether the back end turned noVNC's last attempt away. */
  refused = false;
  #attempt;
  #retry;
  #target;
  #changed;

  /** noVNC draws in `target`. `changed` is called when any of the fields above has changed. */
  constructor(target, changed) {
    this.#target = target;
    this.#changed = changed;
    this.#followState();
  }

  show(monitor) {
    this.monitor = monitor;
    this.#connectRfb();
    this.#changed();
  }

  #followState() {
    const socket = new WebSocket(webSocketUrl("state"));
    socket.onmessage = ({ data }) => {
      const first = !this.state;
      this.state = JSON.parse(data);
      if (first) this.show(Math.min(this.monitor, this.state.monitors.length - 1));
      else this.#changed();
    };
    socket.onclose = () => {
      this.state = undefined;
      this.absence = "gone";
      this.#disconnectRfb();
      this.#changed();
      setTimeout(() => this.#knock(), RETRY_MS);
    };
  }

  /** A WebSocket does not say why it failed, and browsers slow down one that fails often. So this asks by HTTP first. */
  async #knock() {
    const response = await fetch("icon.svg").catch(() => undefined);
    if (response?.ok) return this.#followState();
    if (response?.status !== 403) return void setTimeout(() => this.#knock(), RETRY_MS);
    this.absence = "expired";
    this.#changed();
  }

  #connectRfb() {
    this.#disconnectRfb();
    const rfb = this.#attempt = new RFB(this.#target, webSocketUrl(`rfb/${this.monitor}`));
    rfb.background = "none";
    // A guest's text console has no cursor, and the pointer would be lost over it.
    rfb.showDotCursor = true;
    rfb.addEventListener("connect", () => {
      if (rfb !== this.#attempt) return;
      this.rfb = rfb;
      this.refused = false;
      this.#changed();
    });
    rfb.addEventListener("disconnect", () => {
      if (rfb !== this.#attempt) return;
      this.refused = !this.rfb;
      this.rfb = this.#attempt = undefined;
      this.#retry = setTimeout(() => this.#connectRfb(), RETRY_MS);
      this.#changed();
    });
  }

  #disconnectRfb() {
    const rfb = this.#attempt;
    this.rfb = this.#attempt = undefined;
    clearTimeout(this.#retry);
    rfb?.disconnect();
  }
}

/** Relative to the page, so that it has the secret and works through a tunnel or a proxy. */
function webSocketUrl(path) {
  return new URL(path, location.href).href.replace(/^http/, "ws");
}
