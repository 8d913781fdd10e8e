/** What each client of the bus has with us: the keys that it holds, and its listeners. */
import { AF_UNIX, SO_DOMAIN, SO_TYPE, SOCK_STREAM } from "../../../../ffi/libc/socket.ts";
import { getSocketOption, guarded, inContext, SystemError } from "../../../../mod.ts";
import type { ConsoleOptions } from "../options.ts";
import { ViewerInput } from "../viewer_input.ts";
import { displayError } from "./errors.ts";
import { Listener } from "./listener.ts";

/** The most clients that have sent input and are still on the bus. */
export const MAX_INPUT_CLIENTS = 64;
export const MAX_LISTENERS = 64;
/** libmks registers up to two for each scanout. This leaves room for other clients. */
export const MAX_LISTENERS_PER_CLIENT = 32;

export class ClientInput extends ViewerInput {
  /** The slot of the finger that drives the tablet, while it is down. */
  finger: bigint | undefined;
}

/** Clients are known by their unique names, such as `:1.7`. */
export class Clients implements Disposable {
  readonly #options: ConsoleOptions;
  readonly #report: (error: unknown) => void;
  readonly #inputs = new Map<string, ClientInput>();
  /** A listener has its own socket, so it can outlive its client's place on the bus. */
  readonly #listeners = new Set<{ readonly client: string; close(): void }>();

  constructor(options: ConsoleOptions, report: (error: unknown) => void) {
    this.#options = options;
    this.#report = report;
  }

  inputOf(client: string): ClientInput {
    return this.#inputs.getOrInsertComputed(client, () => {
      if (this.#inputs.size < MAX_INPUT_CLIENTS) return new ClientInput(this.#options);
      throw displayError("Failed", `Cannot take input: ${MAX_INPUT_CLIENTS} other clients have sent some`);
    });
  }

  /** Lets go of a client's keys and buttons. */
  release(client: string): void {
    this.#inputs.get(client)?.[Symbol.dispose]();
    this.#inputs.delete(client);
  }

  /** `socket` stays the caller's. */
  addListener(client: string, socket: number, scanout: number): void {
    const refusal = this.#whyNoListener(client, socket);
    if (refusal) throw displayError("Failed", `Cannot register a listener: ${refusal}`);
    const { screen, onConnect, onDisconnect } = this.#options;
    const name = `D-Bus client ${client} on scanout ${scanout}`;
    const tell = (callback?: (name: string) => void) => guarded(() => callback?.(name), this.#report)();
    let connected = false;
    const close = (error?: Error) => {
      listener[Symbol.dispose]();
      this.#listeners.delete(entry);
      // A program may close its window and stay on the bus.
      if (this.#listenerCount(client) === 0) this.release(client);
      if (error) this.#report(inContext(`Cannot serve ${name}`, error));
      if (connected) tell(onDisconnect);
    };
    const listener = new Listener(socket, screen, scanout, {
      ready() {
        connected = true;
        tell(onConnect);
      },
      closed: close,
      cannotShow: (error) => this.#report(inContext(`Cannot show the screen to ${name}`, error)),
    });
    const entry = { client, close };
    this.#listeners.add(entry);
  }

  #whyNoListener(client: string, socket: number): string | undefined {
    if (!isUnixStream(socket)) return "its file descriptor is not a Unix stream socket";
    if (this.#listeners.size >= MAX_LISTENERS) return `there are ${MAX_LISTENERS} already`;
    if (this.#listenerCount(client) < MAX_LISTENERS_PER_CLIENT) return undefined;
    return `this client has ${MAX_LISTENERS_PER_CLIENT} already`;
  }

  #listenerCount(client: string): number {
    return [...this.#listeners].filter((listener) => listener.client === client).length;
  }

  [Symbol.dispose](): void {
    for (const listener of this.#listeners) listener.close();
    for (const client of this.#inputs.keys()) this.release(client);
  }
}

function isUnixStream(fd: number): boolean {
  try {
    return getSocketOption(fd, SO_DOMAIN) === AF_UNIX && getSocketOption(fd, SO_TYPE) === SOCK_STREAM;
  } catch (error) {
    if (error instanceof SystemError) return false;
    throw error;
  }
}
