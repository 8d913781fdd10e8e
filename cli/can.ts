/** vhost-user-can, which takes the flags of vhost-device-can. */
import { formatFrame } from "../devices/can/frame.ts";
import { CanBus, type CanFrame, serveCan } from "../devices/can/mod.ts";
import { UsageError } from "./frame/args.ts";
import { backendProgram, numberedAddresses } from "./frame/backend.ts";
import { printLine, STDOUT } from "./frame/log.ts";
import { type Program, runProgram } from "./frame/program.ts";

const MAX_SOCKETS = 1024;
/** What a dump calls the virtual bus. canplayer replays it on an interface of that name. */
const VIRTUAL_NAME = "vcan0";

export const can: Program = backendProgram({
  name: "vhost-user-can",
  summary: "A vhost-user back end for virtio-can: the host's CAN interfaces, or a virtual bus between guests.",
  usage: [
    "--socket-path PATH [--socket-count N] --can-devices \"NAME NAME...\" [FLAGS]",
    "--socket-path PATH [--socket-count N] --virtual-bus [FLAGS]",
  ],
  flags: {
    "socket-path": { short: "s", value: "PATH", help: "The vhost-user sockets to create: PATH0, PATH1, ..." },
    "socket-count": { short: "c", value: "N", help: "How many sockets (default: one for each interface, or 1)" },
    "can-devices": { short: "d", value: "NAMES", help: "A SocketCAN interface for each socket, with spaces between" },
    "virtual-bus": { help: "Join all the sockets on one bus inside this process" },
    "dump": { help: "Print the traffic in candump's log format" },
  },
  example: "  vhost-user-can --socket-path /tmp/can.sock --socket-count 2 --virtual-bus --dump",
  capabilities: { type: "can" },
  reconnectHazard: "QEMU 11.1 aborts when it reconnects",
  plan(args) {
    args.exclude("virtual-bus", ["can-devices"]);
    const names = args.get("can-devices")?.split(/\s+/).filter(Boolean);
    if (!names?.length && !args.has("virtual-bus")) {
      throw new UsageError("One of --can-devices and --virtual-bus is required. See --help");
    }
    const count = args.integer("socket-count", 1, MAX_SOCKETS) ?? names?.length ?? 1;
    if (names && names.length !== count) {
      throw new UsageError(
        `--socket-count is ${count}, but --can-devices names ${names.length}. Give one for each socket`,
      );
    }
    const onFrame = (name: string) => args.has("dump") ? (frame: CanFrame) => dump(name, frame) : undefined;
    const buses = new Map<string | undefined, CanBus>();
    const busOn = (name: string | undefined) =>
      buses.getOrInsertComputed(name, () => new CanBus({ interface: name, onFrame: onFrame(name ?? VIRTUAL_NAME) }));
    return {
      services: numberedAddresses(args, count).map((address, i) => ({
        address,
        qemuDevice: (chardev) =>
          `-device vhost-user-test-device-pci,chardev=${chardev},virtio-id=36,num_vqs=3,config_size=16`,
        serve: (options) => serveCan({ ...options, bus: busOn(names?.[i]) }),
      })),
    };
  },
});

function dump(name: string, frame: CanFrame): void {
  const seconds = (performance.timeOrigin + performance.now()) / 1000;
  printLine(`(${seconds.toFixed(6)}) ${name} ${formatFrame(frame)}`, STDOUT);
}

if (import.meta.main) await runProgram(can, Deno.args);
