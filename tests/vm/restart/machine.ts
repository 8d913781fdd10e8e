/** A guest with several devices, each with a back end that can be killed and started again. */
import assert from "node:assert/strict";
import { buildDriverModule } from "../can/driver_module.ts";
import { Guest, startServer, TempDir, until } from "../harness/mod.ts";
import { SUBJECTS } from "./subjects.ts";

/** The chardev's options for each way to connect. With `client` QEMU listens, and otherwise the back end does. */
const CHARDEV_OPTIONS = {
  client: () => ",server=on",
  reconnect: (stack) => stack === "stable" ? ",reconnect=1" : ",reconnect-ms=100",
  once: () => "",
};

export class Attachment {
  /** The back end's present process. */
  child;
  guest;

  constructor(name, connection, stack, dir) {
    Object.assign(this, { name, connection, stack, subject: SUBJECTS[name], path: dir.file(name) });
    this.sockets = Array.from({ length: this.subject.sockets ?? 1 }, (_, i) => `${this.path}${i}`);
  }

  /** The last device has the subject's name for its id. One that can be unplugged gets a root port, in `slot`. */
  qemuArgs(slot) {
    const options = CHARDEV_OPTIONS[this.connection](this.stack);
    const args = this.subject.qemuArgs(this.stack);
    return [
      ...this.sockets.flatMap((path, i) => ["-chardev", `socket,id=${this.name}${i},path=${path}${options}`]),
      ...this.subject.pluggable ? ["-device", `pcie-root-port,id=${this.name}-port,chassis=${slot}`] : [],
      ...args.with(-1, this.#device()),
    ];
  }

  #device() {
    const { name, subject } = this;
    return `${subject.qemuArgs(this.stack).at(-1)},id=${name}${subject.pluggable ? `,bus=${name}-port` : ""}`;
  }

  async start() {
    const client = this.connection === "client";
    const command = this.subject.command(this.path, client);
    this.child = await startServer(this.name, command, client ? [] : this.sockets, { input: true });
  }

  /** Waits until QEMU has noticed, since it can crash if it stops the device before that. */
  async kill() {
    await this.child.stop("SIGKILL");
    if (this.subject.keepsQemuBusy) return;
    await until("QEMU to notice", async () => {
      const chardevs = (await this.guest.qmp("query-chardev")).filter(({ label }) => label.startsWith(this.name));
      return chardevs.every(({ filename }) => filename.startsWith("disconnected:"));
    });
  }

  /** For a back end that logs its connections. */
  connected() {
    return this.child.until("a connection", () => this.child.stderr.includes("has connected"));
  }

  async restart() {
    await this.kill();
    await this.start();
  }

  use() {
    return this.subject.use(this);
  }

  reloadDriver() {
    return this.guest.run(`cd /sys/bus/virtio/drivers/${this.subject.driver}
      device=$(echo virtio*); echo $device >unbind; echo $device >bind`);
  }

  async unplug() {
    await this.guest.qmp("device_del", { id: this.name });
    await until("the device to go", async () => {
      const devices = await this.guest.qmp("qom-list", { path: "/machine/peripheral" });
      return !devices.some(({ name }) => name === this.name);
    });
  }

  /** A chardev that has connected once does not do so again, so that takes a new one. */
  async plug() {
    const { guest, name } = this;
    const monitor = (line) => guest.qmp("human-monitor-command", { "command-line": line });
    const chardev = this.connection === "once" ? `${name}-new` : `${name}0`;
    if (this.connection === "once") {
      assert.equal(await monitor(`chardev-add socket,id=${chardev},path=${this.sockets[0]}`), "");
    }
    // QEMU frees a device, and with it the chardev, a little after it has gone.
    await until("the chardev to be free", async () => {
      const complaint = await monitor(`device_add ${this.#device().replace(`chardev=${name}0`, `chardev=${chardev}`)}`);
      assert.match(complaint, /^$|in use/);
      return complaint === "";
    });
    // Reading `driver_override` takes the lock that is held until the device and its driver are set up.
    await guest.run(
      `until cat /sys/bus/virtio/drivers/${this.subject.driver}/virtio*/../driver_override; do sleep 0.1; done`,
    );
  }

  report() {
    return this.child.report();
  }
}

export class Machine extends AsyncDisposableStack {
  /** `connections` gives each subject's way to connect. Resolves once data has passed through every device. */
  static async boot(stack, connections) {
    await using failure = new AsyncDisposableStack();
    const machine = failure.use(new Machine());
    const dir = machine.use(new TempDir());
    const all = Object.entries(connections).map(([name, how]) => machine[name] = new Attachment(name, how, stack, dir));
    for (const attachment of all) machine.defer(() => attachment.child?.stop("SIGKILL"));
    for (const attachment of all) await attachment.start();
    machine.guest = machine.use(
      await Guest.boot({
        stack,
        // Only stable's kernel lets a program use the crypto device, and only sid's has a driver for CAN.
        kernelOf: connections.can ? "sid" : "stable",
        files: connections.can ? { "/virtio_can.ko": await buildDriverModule() } : {},
        modules: all.flatMap(({ subject }) => [subject.driver ?? [], subject.modules ?? []].flat()),
        programs: all.flatMap(({ subject }) => subject.programs ?? []),
        qemuArgs: all.flatMap((attachment, i) => attachment.qemuArgs(1 + i)),
        kernelArgs: ["vt.global_cursor_default=0"],
        memoryMiB: 256,
        peers: all,
      }),
    );
    for (const attachment of all) {
      attachment.guest = machine.guest;
      await attachment.use();
    }
    failure.move();
    return machine;
  }

  async pauseAndResume() {
    await this.guest.pause();
    await this.guest.resume();
    await this.guest.run("true");
  }
}
