import { Fifo } from "./fifo.ts";
import { type CanFrame, copyFrame, frameFault } from "./frame.ts";
import { Inbox } from "./inbox.ts";
import type { Link, Medium } from "./medium.ts";

/** A script's node on a bus. Iterating over it gives the frames that others send, until it is closed. */
export interface CanNode extends AsyncIterable<Required<CanFrame>>, Disposable {
  /** Resolves when the frame has been on the bus. A node's frames go out in the order of the calls. */
  send(frame: CanFrame): Promise<void>;
  /** The next frame from someone else. Rejects with `BadResource` once the node is closed. */
  receive(): Promise<Required<CanFrame>>;
  /** Leaves the bus. Frames that have not been sent are rejected. */
  close(): void;
}

export class ScriptNode implements CanNode {
  readonly #link: Link;
  readonly #inbox: Inbox;
  readonly #outbox = new Fifo<{ frame: CanFrame; done(sent: boolean): void }>();
  /** The calls of `receive` that wait for a frame. They get `undefined` when the node is closed. */
  readonly #readers: ((frame: CanFrame | undefined) => void)[] = [];
  #closed = false;

  constructor(medium: Medium, report: (error: Error) => void) {
    this.#inbox = new Inbox(report);
    this.#link = medium({
      wantsConfirmation: true,
      peek: () => this.#outbox.first?.frame,
      take: () => this.#outbox.shift().done,
      receive: (frame) => this.#readers.length > 0 ? this.#readers.shift()!(frame) : this.#inbox.push(frame),
      busOff() {},
      report,
    });
  }

  send(frame: CanFrame): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Deno.errors.BadResource("Cannot send a frame: the node is closed");
      if (!(frame?.data instanceof Uint8Array)) {
        const type = (frame?.data as unknown)?.constructor?.name;
        throw new TypeError(
          `Cannot send a frame whose data is not a Uint8Array: the type of \`frame.data\` is ${type}`,
        );
      }
      const fault = frameFault(frame);
      if (fault) throw new RangeError(`Cannot send a frame: ${fault}`);
      const done = (sent: boolean) =>
        sent ? resolve() : reject(new Error("Cannot send a frame: it did not reach the bus"));
      this.#outbox.push({ frame: copyFrame(frame), done });
      this.#link.wake();
    });
  }

  async #next(): Promise<Required<CanFrame> | undefined> {
    if (this.#closed) return undefined;
    const frame = this.#inbox.length > 0
      ? this.#inbox.shift()
      : await new Promise<CanFrame | undefined>((resolve) => this.#readers.push(resolve));
    return frame && copyFrame(frame);
  }

  async receive(): Promise<Required<CanFrame>> {
    const frame = await this.#next();
    if (!frame) throw new Deno.errors.BadResource("Cannot receive a frame: the node is closed");
    return frame;
  }

  async *[Symbol.asyncIterator](): AsyncIterator<Required<CanFrame>> {
    for (let frame; (frame = await this.#next());) yield frame;
  }

  close(): void {
    this.#closed = true;
    this.#link[Symbol.dispose]();
    this.#inbox.clear();
    while (this.#outbox.length > 0) this.#outbox.shift().done(false);
    for (const reader of this.#readers.splice(0)) reader(undefined);
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
