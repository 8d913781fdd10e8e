import assert from "node:assert/strict";
import { type ConsoleOptions, serveConsole } from "../../../devices/console/mod.ts";
import { Driver } from "../../../mod.ts";
import { cat, tempDir, turns, u16, u32 } from "../../support/mod.ts";

export const [F_SIZE, F_MULTIPORT] = [1n, 2n];
export const [RX, TX, CONTROL_RX, CONTROL_TX] = [0, 1, 2, 3];
export const [DEVICE_READY, DEVICE_ADD, PORT_READY, CONSOLE_PORT, RESIZE, PORT_OPEN, PORT_NAME] = [0, 1, 3, 4, 5, 6, 7];

export const control = (id: number, event: number, value = 1, ...more: Uint8Array[]) =>
  cat(u32(id), u16(event, value), ...more);

/** A guest's driver of a console device. */
export class ConsoleDriver implements AsyncDisposable {
  constructor(readonly driver: Driver) {}

  static async attach(socketPath: string, features = F_SIZE | F_MULTIPORT, options = {}): Promise<ConsoleDriver> {
    const queueCount = features & F_MULTIPORT ? undefined : 2;
    return new ConsoleDriver(await Driver.attach(socketPath, { features, queueCount, ...options }));
  }

  async send(id: number, event: number, value = 1): Promise<void> {
    await this.driver.queues[CONTROL_TX].request([control(id, event, value)]);
  }

  /** The next control message. */
  next(room = 4096): Promise<Uint8Array> {
    return this.driver.queues[CONTROL_RX].request([], room);
  }

  async expect(...messages: Uint8Array[]): Promise<void> {
    for (const message of messages) assert.deepEqual(await this.next(), message);
  }

  /** Sets all ports up and opens them. It leaves what the device says of them unread. */
  async start(): Promise<void> {
    await this.send(0xffffffff, DEVICE_READY);
    for (let id = 0; id < this.driver.queues.length / 2 - 1; id++) {
      await this.expect(control(id, DEVICE_ADD));
    }
    for (let id = 0; id < this.driver.queues.length / 2 - 1; id++) {
      await this.send(id, PORT_READY);
      await this.send(id, PORT_OPEN);
    }
  }

  read(id: number, room = 4096): Promise<Uint8Array> {
    return this.driver.queues[(id && 2 * id + 2) + RX].request([], room);
  }

  write(id: number, bytes: Uint8Array): Promise<unknown> {
    return this.driver.queues[(id && 2 * id + 2) + TX].request([bytes]);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.driver[Symbol.asyncDispose]();
  }
}

/** A served device with a driver that has not said anything yet. */
export async function rig(options: ConsoleOptions = {}, features?: bigint) {
  const stack = new AsyncDisposableStack();
  const socketPath = stack.use(tempDir()).join("s");
  const errors: Error[] = [];
  const server = stack.use(serveConsole({ socketPath, onError: (error) => errors.push(error), ...options }));
  const guest = stack.use(await ConsoleDriver.attach(socketPath, features));
  return Object.assign(stack, { socketPath, errors, server, ports: server.ports, guest });
}

/** Reads until there are at least `length` bytes. */
export async function readBytes(readable: ReadableStream<Uint8Array>, length: number): Promise<Uint8Array> {
  const chunks = [];
  for await (const chunk of readable.values({ preventCancel: true })) {
    chunks.push(chunk);
    if ((length -= chunk.length) <= 0) break;
  }
  return new Uint8Array(Buffer.concat(chunks));
}

export async function assertPending(promise: Promise<unknown>): Promise<void> {
  assert.equal(await Promise.race([promise, turns(10).then(() => "pending")]), "pending");
}
