import { type Chain, type Connection, type Device, serve, type Server, type SocketOptions } from "../../mod.ts";
import { tempDir } from "./resources.ts";
import { until } from "./wait.ts";

/** Answers a request with its own bytes. */
export const echo = (request: Chain) => request.copyTo(request, Math.min(request.readable, request.writable));
/** Leaves the taking to the test. */
export const passive = { onAvailable() {} };

/** A served device that records what it is told. */
export class BackEnd implements AsyncDisposable {
  readonly #dir = tempDir();
  readonly path = this.#dir.join("s");
  readonly server: Server;
  readonly errors: Error[] = [];
  /** The callbacks that `device` does not have itself, such as `"enable 0"`. */
  readonly events: string[] = [];
  connection!: Connection;

  constructor(device: Partial<Device> = {}, options: SocketOptions = {}) {
    const note = (event: string) => void this.events.push(event);
    this.server = serve({
      socketPath: this.path,
      onError: (error) => this.errors.push(error),
      onConnect: () => note("connect"),
      onDisconnect: () => note("disconnect"),
      ...options,
      device: (connection) => {
        this.connection = connection;
        return {
          queues: [echo],
          onFeatures: () => note("features"),
          onQueueEnable: ({ index }) => note(`enable ${index}`),
          onQueueDisable: ({ index }) => note(`disable ${index}`),
          onReady: () => note("ready"),
          onStop: () => note("stop"),
          onReset: () => note("reset"),
          onClose: () => note("close"),
          ...device,
        };
      },
    });
  }

  get messages(): string[] {
    return this.errors.map(({ message }) => message);
  }

  /** The events since the last call, as one line. */
  news(): string {
    return this.events.splice(0).join(", ");
  }

  /** Waits until the front end's leaving has been dealt with, and returns the news. */
  async disconnected(): Promise<string> {
    await until(() => this.events.includes("disconnect"));
    return this.news();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.server.shutdown();
    this.#dir[Symbol.dispose]();
  }
}
