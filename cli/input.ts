/** vhost-user-input, which takes the flags of QEMU's program of that name and of vhost-device-input. */
import { EV_LED } from "../devices/input/events.ts";
import { serveEvdev, serveKeyboard, serveMouse, serveTablet } from "../devices/input/mod.ts";
import { DEFAULT_DELAY_MS } from "../devices/input/virtual.ts";
import { type Args, parseChoice, UsageError } from "./frame/args.ts";
import { backendProgram, numberedAddresses, type Plan, requireAddress, type Service } from "./frame/backend.ts";
import { refuseRepeats } from "./frame/key_values.ts";
import type { Log } from "./frame/log.ts";
import { type Program, runProgram } from "./frame/program.ts";
import { runScript } from "./input/script.ts";

const VIRTUAL_DEVICES = { keyboard: serveKeyboard, mouse: serveMouse, tablet: serveTablet };
const LED_NAMES = ["Num lock", "Caps lock", "Scroll lock"];

const qemuDevice: Service["qemuDevice"] = (chardev) => `-device vhost-user-input-pci,chardev=${chardev}`;

export const input: Program = backendProgram({
  name: "vhost-user-input",
  summary: "A vhost-user back end for virtio-input: the host's devices, or virtual ones that a script drives.",
  usage: [
    "--socket-path PATH --evdev-path PATH [--no-grab] [FLAGS]",
    "--socket-path PATH --event-list PATH,PATH... [FLAGS]",
    "--socket-path PATH --virtual keyboard|mouse|tablet [FLAGS]",
  ],
  flags: {
    "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket. With --event-list: PATH0, PATH1, ..." },
    "fd": { short: "f", value: "N", help: "An inherited vhost-user socket, connected or listening" },
    "evdev-path": { short: "p", value: "PATH", help: "A host device, which the host no longer hears" },
    "no-grab": { short: "n", help: "Let the host hear that device too" },
    "event-list": { short: "e", value: "PATH,...", repeatable: true, help: "Host devices, which the host still hears" },
    "virtual": { value: "KIND", help: "A keyboard, mouse or tablet that lines on standard input drive" },
    "delay": { value: "MS", help: `With --virtual, the pause after each action (default: ${DEFAULT_DELAY_MS})` },
    "print-capabilities": { short: "c", help: "Print the capabilities as JSON" },
  },
  example: [
    "  printf 'type uname -a\\nkey enter\\n' | vhost-user-input --socket-path /tmp/keys.sock --virtual keyboard",
    "  The lines are: type TEXT, key ctrl+alt+f2, move X Y, click left, scroll N, sleep MS",
  ].join("\n"),
  capabilities: { type: "input", features: ["evdev-path", "no-grab"] },
  reconnectHazard: "QEMU 11.1 aborts when it reconnects",
  plan(args) {
    args.exclude("virtual", ["evdev-path", "event-list", "no-grab"]);
    args.exclude("evdev-path", ["event-list", "delay"]);
    args.exclude("event-list", ["delay"]);
    if (args.has("virtual")) return planVirtual(args);
    const paths = args.has("evdev-path")
      ? args.all("evdev-path")
      : args.all("event-list").flatMap((list) => list.split(",")).map((path) => path.trim()).filter(Boolean);
    if (paths.length === 0) {
      throw new UsageError("One of --evdev-path, --event-list and --virtual is required. See --help");
    }
    refuseRepeats("Device", paths);
    const grab = args.has("evdev-path") && !args.has("no-grab");
    const addresses = args.has("evdev-path") ? [requireAddress(args)] : numberedAddresses(args, paths.length);
    return {
      services: addresses.map((address, i) => ({
        address,
        qemuDevice,
        serve: (options) => serveEvdev({ ...options, evdevPath: paths[i], grab }),
      })),
    };
  },
});

function planVirtual(args: Args): Plan {
  const kind = parseChoice("--virtual", args.get("virtual")!, ["keyboard", "mouse", "tablet"]);
  const delayMs = args.integer("delay", 0, 60_000);
  const address = requireAddress(args);
  if (address.fd === 0) throw new UsageError("--virtual reads its script from fd 0. Give --fd another one");
  let log: Log;
  let device: Parameters<typeof runScript>[0];
  return {
    services: [{
      address,
      qemuDevice,
      serve: (options) =>
        device = VIRTUAL_DEVICES[kind]({
          ...options,
          delayMs,
          onStatus: ({ type, code, value }) =>
            type === EV_LED && log.write("info", `${LED_NAMES[code]} is ${value ? "on" : "off"}`),
        }),
    }],
    start(_, logFor) {
      log = logFor(kind);
      return () => {
        runScript(device, Deno.stdin.readable, (message) => log.write("error", message))
          .then(() => log.write("info", "The script has ended. The device stays until this process does"))
          .catch((error) => log.write("error", `Cannot read the script: ${error.message}`));
      };
    },
  };
}

if (import.meta.main) await runProgram(input, Deno.args);
