/** vDPA devices and the processes around them. It is for use inside a guest only. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { SharedMemory, VHOST_F_LOG_ALL } from "../../../mod.ts";
import { until, within } from "../../support/wait.ts";

export const WAIT_MS = 60_000;
export const PAGE = 4096;
export const MEMORY_SIZE = 8 * 2 ** 20;

export function spawn(command, ...args) {
  const child = new Deno.Command(command, { args, stdout: "inherit", stderr: "piped" }).spawn();
  const process = {
    pid: child.pid,
    log: "",
    status: child.status,
    kill: (signal) => child.kill(signal),
    async [Symbol.asyncDispose]() {
      try {
        child.kill("SIGKILL");
      } catch {
        // It has ended already.
      }
      await Promise.all([child.status, logged]);
    },
  };
  const logged = child.stderr.pipeThrough(new TextDecoderStream()).pipeTo(
    new WritableStream({
      write(text) {
        process.log += text;
        console.log(text.trimEnd());
      },
    }),
  );
  return process;
}

/** Creates a vDPA device, and returns the path of its node. */
export async function addDevice(name, parent, ...settings) {
  await using vdpa = spawn("/usr/bin/vdpa", "dev", "add", "name", name, "mgmtdev", parent, ...settings);
  assert.ok((await vdpa.status).success);
  const node = [...Deno.readDirSync(`/sys/bus/vdpa/devices/${name}`)].find(({ name }) => /^vhost-vdpa-/.test(name));
  return `/dev/${node.name}`;
}

/** Starts vhost-user-vdpa. */
export async function startBackEnd(device) {
  const socket = `/tmp/${crypto.randomUUID()}.sock`;
  const args = ["run", "--allow-ffi", "/vdpa.js", "--socket-path", socket, "--device", device];
  const process = spawn(Deno.execPath(), ...args);
  await until(() => / -device .*\n/.test(process.log), WAIT_MS, { intervalMs: 50 });
  return Object.assign(process, { socket });
}

/** Does `work` while the process is stopped, which shows that the work does not need it. */
export async function whileFrozen(process, work) {
  process.kill("SIGSTOP");
  try {
    await until(() => /^State:\tT/m.test(Deno.readTextFileSync(`/proc/${process.pid}/status`)), WAIT_MS);
    await within(work(), WAIT_MS, "requests while the back end is stopped");
  } finally {
    process.kill("SIGCONT");
  }
}

/** Connects to one of QEMU's sockets that speak in lines. */
export async function connectLines(path) {
  await until(() => existsSync(path), WAIT_MS, { intervalMs: 50 });
  const connection = await Deno.connect({ transport: "unix", path });
  let text = "";
  return {
    send: (line) => connection.write(new TextEncoder().encode(`${line}\n`)),
    async receive() {
      for (const bytes = new Uint8Array(PAGE); !text.includes("\n");) {
        const length = await connection.read(bytes) ?? assert.fail("QEMU has gone");
        text += new TextDecoder().decode(bytes.subarray(0, length));
      }
      const line = text.slice(0, text.indexOf("\n"));
      text = text.slice(line.length + 1);
      return line;
    },
    [Symbol.dispose]: () => connection.close(),
  };
}

/** Connects to a QEMU monitor. */
export async function qmp(path) {
  const lines = await connectLines(path);
  async function execute(command, args = {}) {
    await lines.send(JSON.stringify({ execute: command, arguments: args }));
    while (true) {
      const message = JSON.parse(await lines.receive());
      assert.equal(message.error, undefined);
      if ("return" in message) return message.return;
    }
  }
  await execute("qmp_capabilities");
  return { ...lines, execute };
}

/** A front end's dirty log. */
export class Log {
  readonly #bits = new SharedMemory(PAGE);

  constructor(readonly driver) {}

  async start() {
    const { frontend } = this.driver;
    await frontend.setLog(this.#bits);
    await frontend.setFeatures(frontend.features | VHOST_F_LOG_ALL);
  }

  async stop() {
    const { frontend } = this.driver;
    await frontend.setFeatures(frontend.features & ~VHOST_F_LOG_ALL);
  }

  /** Whether a page is marked. As in a migration, the mark is taken away. */
  take(page) {
    return (Atomics.and(this.#bits.bytes, page >> 3, ~(1 << page % 8)) & 1 << page % 8) !== 0;
  }

  /**
   * Has the device serve what `add` puts on the paused rings, and checks that the log covers every page of the guest that
   * has changed, and at least `least` pages. `add` resolves when its requests are done.
   */
  async expectCovers(least, add) {
    const { driver } = this;
    const { bytes } = driver.memory;
    await driver.pause();
    const done = add();
    const before = bytes.slice();
    this.#bits.bytes.fill(0);
    await driver.resume();
    await within(done, WAIT_MS, "the logged requests");
    await driver.pause();
    // The available rings are all that the driver has written since.
    for (const { parts } of driver.queues) before.set(parts.driver.bytes, parts.driver.address);
    const pages = Array.from({ length: bytes.length / PAGE }, (_, page) => page);
    const of = (all, page) => all.subarray(page * PAGE, (page + 1) * PAGE);
    const changed = pages.filter((page) => Buffer.compare(of(before, page), of(bytes, page)) !== 0);
    const logged = new Set(pages.filter((page) => this.take(page)));
    assert.ok(changed.length >= least, `Only ${changed.length} pages have changed`);
    assert.deepEqual(changed.filter((page) => !logged.has(page)), []);
    assert.ok(logged.size <= 2 * changed.length, `${logged.size} pages are logged for ${changed.length} that changed`);
    await driver.resume();
  }

  [Symbol.dispose]() {
    this.#bits[Symbol.dispose]();
  }
}

/** Puts a chain on the ring, and resolves with its used length. */
export function submit(queue, readable, writable) {
  return new Promise((resolve) => {
    assert.ok(queue.add(readable, writable, resolve));
    queue.kick();
  });
}
