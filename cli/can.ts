/** vhost-user-can, which takes the flags of vhost-device-can. */
import { formatFrame } from "../devices/can/frame.ts";
import { CanBus, type CanFrame, serveCan } from "../devices/can/mod.ts";
import { FLAGS, readInterfaces } from "./can/settings.ts";
import { restartWarning, SHARED_OPTIONS } from "./common/options.ts";
import { type BackendOptions, runBackend } from "./frame/mod.ts";

/** What a dump calls the virtual bus. canplayer replays it on an interface of that name. */
const VIRTUAL_NAME = "vcan0";

export const can: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-can",
  summary: "A vhost-user back end for virtio-can: the host's CAN interfaces, or a virtual bus between guests.",
  usage: [
    "--socket-path PATH [--socket-count N] --can-devices \"NAME NAME...\" [FLAGS]",
    "--socket-path PATH [--socket-count N] --virtual-bus [FLAGS]",
  ],
  flags: FLAGS,
  example: "vhost-user-can --socket-path /tmp/can.sock --socket-count 2 --virtual-bus --dump",
  capabilities: { type: "can" },
  clientWarning: restartWarning("QEMU 11.1 aborts when it reconnects"),
  qemuDevice: (chardev) =>
    `-device vhost-user-test-device-pci,chardev=${chardev},virtio-id=36,num_vqs=3,config_size=16`,
  start(flags, backend) {
    const names = readInterfaces(flags);
    const createBus = (name: string | undefined) => {
      const dump = (frame: CanFrame) => backend.print(candumpLine(name ?? VIRTUAL_NAME, frame));
      return new CanBus({ interface: name, onFrame: flags.dump ? dump : undefined });
    };
    const buses = new Map<string | undefined, CanBus>();
    backend.numberedSockets(names.length).forEach((socket, i) => {
      backend.serve(
        (options) => serveCan({ ...options, bus: buses.getOrInsertComputed(names[i], createBus) }),
        socket,
      );
    });
  },
};

function candumpLine(name: string, frame: CanFrame): string {
  const seconds = (performance.timeOrigin + performance.now()) / 1000;
  return `(${seconds.toFixed(6)}) ${name} ${formatFrame(frame)}`;
}

if (import.meta.main) await runBackend(can);
