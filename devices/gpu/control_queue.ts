/**
 * The control queue runs commands strictly in order, and answers each. The answer to a fenced 3D command is held back
 * until the host has drawn it, and only then can later answers overtake it.
 *
 *     running → asking    A command needs the display's modes or EDID.
 *     asking  → running   The display has answered or timed out, or the queue was disabled.
 *
 * A running queue also takes no command while the presenter pauses the guest, or the renderer has no room for a fence.
 */
import { type BurstHandler, type Chain, inContext, type Queue } from "../../mod.ts";
import { CommandHeader } from "./command_header.ts";
import type { CommandTable, Response } from "./command_table.ts";
import type { Presenter } from "./presenter.ts";
import * as P from "./protocol.ts";
import type { Renderer } from "./renderer.ts";
import type { Screen } from "./screen.ts";

/** One command can copy megabytes, so a burst also ends after this time. */
const BURST_MS = 1;
/** In a longer burst, the guest and the display would wait for its end instead of working in parallel with it. */
const BURST_COMMANDS = 4;

type State = { readonly name: "running" } | { readonly name: "asking"; readonly request: Chain };

interface Parts {
  readonly commands: CommandTable;
  readonly screen: Pick<Screen, "present">;
  readonly presenter: Pick<Presenter, "batch" | "pausesGuest">;
  readonly renderer: Pick<Renderer, "fence" | "hasRoomForFence" | "poll"> | undefined;
  report(error: unknown): void;
}

export class ControlQueue implements BurstHandler {
  readonly #parts: Parts;
  readonly #header = new CommandHeader();
  #state: State = { name: "running" };

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  onAvailable(queue: Queue): void {
    this.#parts.presenter.batch(() => this.#runBurst(queue));
  }

  /** A command that is asking the display has changed nothing yet, so it can run again when the queue is enabled. */
  onDisable(queue: Queue): void {
    if (this.#state.name === "asking") queue.putBack(this.#state.request);
    this.#state = { name: "running" };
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
    return this.#state.name === "running" && !presenter.pausesGuest && (renderer?.hasRoomForFence ?? true);
  }

  #run(queue: Queue, request: Chain): void {
    const header = this.#header;
    let result;
    try {
      header.readFrom(request);
      const command = this.#parts.commands.get(header.type);
      if (!command) throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, "it is unknown or not on offer");
      result = command.run(request.readStruct(command.body), header, request);
    } catch (error) {
      result = this.#refuse(error);
    }
    if (result instanceof Promise) this.#finishAfter(queue, request, result);
    else this.#finish(queue, request, result);
  }

  async #finishAfter(queue: Queue, request: Chain, pending: Promise<Response>): Promise<void> {
    const asking = this.#state = { name: "asking", request };
    const response = await pending.catch((error) => this.#refuse(error));
    // The queue was disabled in the meantime, and the request has been put back.
    if (this.#state !== asking) return;
    this.#state = { name: "running" };
    this.#finish(queue, request, response);
    queue.wake();
  }

  /** Reports why the current command failed, and returns the type of its error response. */
  #refuse(cause: unknown): number {
    const { type } = this.#header;
    const name = this.#parts.commands.get(type)?.name ?? `command 0x${type.toString(16)}`;
    this.#parts.report(inContext(`Cannot run ${name}`, cause));
    return P.responseTo(cause);
  }

  #finish(queue: Queue, request: Chain, result: Response | number | void): void {
    try {
      if (typeof result === "object") this.#respondWithBody(request, result);
      else this.#header.respond(request, result ?? P.VIRTIO_GPU_RESP_OK_NODATA);
    } catch (error) {
      this.#refuse(error);
    }
    const { renderer } = this.#parts;
    if (!renderer || !this.#header.fenced) return queue.complete(request);
    // Linux takes a completed fence to mean that all earlier ones are complete, so even a failed command waits for them.
    renderer.fence(() => {
      queue.complete(request);
      // The next command may have been waiting for room for its fence.
      queue.wake();
    });
  }

  #respondWithBody(request: Chain, { type, body }: Response): void {
    if (request.writable >= P.CtrlHdr.size + body.length) {
      this.#header.respond(request, type);
      request.write(body);
    } else {
      const error = P.invalidParameter(`its response does not fit in ${request.writable} bytes`);
      this.#header.respond(request, this.#refuse(error));
    }
    body.buffer.transfer(0);
  }
}
