import { type BurstHandler, type Chain, inContext, type Queue } from "../../mod.ts";
import { Command, type CommandTable, type Response } from "./command.ts";
import type { Presenter } from "./presenter.ts";
import * as P from "./protocol.ts";
import type { Renderer } from "./renderer.ts";
import type { Screen } from "./screen.ts";

/** One command can copy megabytes, so a burst is bounded by its time. */
const BURST_MS = 1;
/** With more, the guest and the display would wait for the end of the burst instead of working beside it. */
const BURST_COMMANDS = 4;

export interface ControlQueueParts {
  readonly commands: CommandTable;
  readonly screen: Screen;
  readonly presenter: Presenter;
  readonly renderer: Renderer | undefined;
  report(error: unknown): void;
}

/** Runs commands strictly in order, and answers each. Only a fence lets later commands overtake an answer. */
export class ControlQueue implements BurstHandler {
  readonly #parts: ControlQueueParts;
  readonly #command = new Command();
  /** The request that waits for the display's answer. A new object each time, since a chain is reused. */
  #waiting: { request: Chain } | undefined;

  constructor(parts: ControlQueueParts) {
    this.#parts = parts;
  }

  onAvailable(queue: Queue): void {
    this.#parts.presenter.batch(() => this.#runBurst(queue));
  }

  #runBurst(queue: Queue): void {
    const { screen, renderer, report } = this.#parts;
    const deadline = performance.now() + BURST_MS;
    for (let left = BURST_COMMANDS; left > 0 && this.#mayRunCommand(); left--) {
      const request = queue.take();
      if (request === undefined) break;
      this.#run(queue, request);
      if (performance.now() > deadline) break;
    }
    try {
      screen.present();
    } catch (error) {
      report(error);
    }
    renderer?.poll();
  }

  #mayRunCommand(): boolean {
    const { presenter, renderer } = this.#parts;
    return this.#waiting === undefined && !presenter.holdsGuest && (renderer?.hasRoomForFence ?? true);
  }

  /** A question to the display has had no effect, so it can be asked again when the queue runs. */
  onDisable(queue: Queue): void {
    if (this.#waiting) queue.putBack(this.#waiting.request);
    this.#waiting = undefined;
  }

  #run(queue: Queue, request: Chain): void {
    const command = this.#command;
    let result;
    try {
      command.readHeader(request);
      const type = this.#parts.commands[command.type];
      if (type === undefined) throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, "it is unknown or not on offer");
      command.readBody(type.words);
      result = type.run(command);
    } catch (error) {
      result = this.#refuse(error);
    }
    if (result instanceof Promise) this.#finishAfter(queue, request, result);
    else this.#finish(queue, request, result);
  }

  async #finishAfter(queue: Queue, request: Chain, pending: Promise<Response>): Promise<void> {
    const waiting = this.#waiting = { request };
    const response = await pending.catch((error) => this.#refuse(error));
    if (this.#waiting !== waiting) return;
    this.#waiting = undefined;
    this.#finish(queue, request, response);
    queue.wake();
  }

  /** Reports the error, and returns the type of its response. */
  #refuse(cause: unknown): number {
    const { type } = this.#command;
    const name = this.#parts.commands[type]?.name ?? `command 0x${type.toString(16)}`;
    this.#parts.report(inContext(`Cannot run ${name}`, cause));
    return P.responseTo(cause);
  }

  #finish(queue: Queue, request: Chain, result: Response | number | void): void {
    try {
      this.#respond(request, result ?? P.VIRTIO_GPU_RESP_OK_NODATA);
    } catch (error) {
      this.#refuse(error);
    }
    // Linux takes a fence for all the earlier ones too, so even a failed command waits its turn.
    const { renderer } = this.#parts;
    if (!renderer || !this.#command.fenced) return queue.complete(request);
    renderer.fence(() => {
      queue.complete(request);
      // The next command may have been waiting for room for its fence.
      queue.wake();
    });
  }

  #respond(request: Chain, response: Response | number): void {
    if (typeof response !== "number" && request.writable < P.HEADER_SIZE + response.body.byteLength) {
      response = this.#refuse(P.invalid(`its response does not fit in ${request.writable} bytes`));
    }
    this.#command.respond(typeof response === "number" ? response : response.type);
    if (typeof response !== "number") request.write(new Uint8Array(response.body.buffer));
  }
}
