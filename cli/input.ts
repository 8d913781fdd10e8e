/** vhost-user-input, which takes the flags of QEMU's program of that name and of vhost-device-input. */
import { DEFAULT_DELAY_MS } from "../devices/input/actions.ts";
import { EV_LED } from "../devices/input/events.ts";
import {
  type Keyboard,
  type Pointer,
  serveEvdev,
  serveKeyboard,
  serveMouse,
  serveTablet,
} from "../devices/input/mod.ts";
import { refuseRepeats } from "./common/key_values.ts";
import { restartWarning, SHARED_OPTIONS } from "./common/options.ts";
import {
  type Backend,
  type BackendFlags,
  type BackendOptions,
  type BackendSocket,
  type Flags,
  type Log,
  runBackend,
  UsageError,
} from "./frame/mod.ts";
import { runScript } from "./input/script.ts";
import { StandardInput } from "./input/standard_input.ts";

const VIRTUAL_DEVICES = { keyboard: serveKeyboard, mouse: serveMouse, tablet: serveTablet };
const LED_NAMES = ["Num lock", "Caps lock", "Scroll lock"];

const FLAGS = {
  "socket-path": { short: "s", value: "PATH", help: "The vhost-user socket. With --event-list: PATH0, PATH1, ..." },
  "fd": { short: "f", value: "N", help: "An inherited vhost-user socket, connected or listening" },
  "evdev-path": {
    short: "p",
    value: "PATH",
    excludes: ["event-list", "delay"],
    help: "A host device, which the host does not hear while a guest runs",
  },
  "no-grab": { short: "n", help: "Let the host hear that device too" },
  "event-list": {
    short: "e",
    value: "PATH,...",
    repeatable: true,
    excludes: ["delay"],
    help: "Host devices, which the host still hears",
  },
  "virtual": {
    value: "KIND",
    choices: ["keyboard", "mouse", "tablet"],
    excludes: ["evdev-path", "event-list", "no-grab"],
    help: "A keyboard, mouse or tablet that lines on standard input drive",
  },
  "delay": {
    value: "MS",
    range: [0, 60_000],
    default: DEFAULT_DELAY_MS,
    help: "With --virtual, the pause after each action",
  },
  "layout": {
    value: "NAME",
    help: "With --virtual keyboard, the guest's layout, such as de or ch(fr). The default is us",
  },
  "print-capabilities": { short: "c", help: "Print the capabilities as JSON" },
} as const satisfies Flags;

export const input: BackendOptions<typeof FLAGS> = {
  ...SHARED_OPTIONS,
  name: "vhost-user-input",
  summary: "A vhost-user back end for virtio-input: the host's devices, or virtual ones that a script drives.",
  usage: [
    "--socket-path PATH --evdev-path PATH [--no-grab] [FLAGS]",
    "--socket-path PATH --event-list PATH,PATH... [FLAGS]",
    "--socket-path PATH --virtual keyboard|mouse|tablet [FLAGS]",
  ],
  flags: FLAGS,
  example: [
    "printf 'type uname -a\\nkey enter\\n' | vhost-user-input --socket-path /tmp/keys.sock --virtual keyboard",
    "A keyboard's lines are: type TEXT, key ctrl+alt+f2, press shift, release, sleep MS",
    "A pointer's are: move X Y, click left, press left, release, drag X1 Y1 X2 Y2, scroll N, hscroll N, sleep MS",
  ].join("\n"),
  capabilities: { type: "input", features: ["evdev-path", "no-grab"] },
  clientWarning: restartWarning("QEMU 11.1 aborts when it reconnects"),
  qemuDevice: (chardev) => `-device vhost-user-input-pci,chardev=${chardev}`,
  start(flags, backend) {
    if (flags.layout !== undefined && flags.virtual !== "keyboard") {
      throw new UsageError("--layout needs --virtual keyboard");
    }
    if (flags.virtual) startVirtual(flags.virtual, flags, backend);
    else startEvdev(flags, backend);
  },
};

function startEvdev(flags: BackendFlags<typeof FLAGS>, backend: Backend): void {
  const serve = (evdevPath: string, grab: boolean, socket?: BackendSocket) =>
    void backend.serve((options, log) => {
      const onReplug = (path: string) => log.write("info", `The device is back, as ${path}`);
      return serveEvdev({ ...options, evdevPath, grab, onReplug });
    }, socket);
  if (flags["evdev-path"] !== undefined) return serve(flags["evdev-path"], !flags["no-grab"]);
  const paths = flags["event-list"].flatMap((list) => list.split(",")).map((path) => path.trim()).filter(Boolean);
  if (paths.length === 0) {
    throw new UsageError("One of --evdev-path, --event-list and --virtual is required. See --help");
  }
  refuseRepeats("Device", paths);
  backend.numberedSockets(paths.length).forEach((socket, i) => serve(paths[i], false, socket));
}

function startVirtual(kind: keyof typeof VIRTUAL_DEVICES, flags: BackendFlags<typeof FLAGS>, backend: Backend): void {
  if (flags.fd === 0) throw new UsageError("--virtual reads its script from fd 0. Give --fd another one");
  const log = backend.log(kind);
  const device = backend.serve((options) =>
    VIRTUAL_DEVICES[kind]({
      ...options,
      delayMs: flags.delay,
      layout: flags.layout,
      onStatus: ({ type, code, value }) =>
        type === EV_LED && log.write("info", `${LED_NAMES[code]} is ${value ? "on" : "off"}`),
    })
  );
  backend.onReady(() =>
    runStandardInput(device, log).catch((error) => log.write("error", `Cannot read the script: ${error.message}`))
  );
}

/** The program outlives its script, since ending it would take the device from a running guest. */
async function runStandardInput(device: Keyboard | Pointer, log: Log): Promise<void> {
  const stdin = new StandardInput();
  const onError = (message: string) => log.write("error", message);
  const complete = await runScript(device, stdin.lines(), { interactive: stdin.kind === "terminal", onError });
  if (complete) return log.write("info", "The script has ended. The device stays until this process does");
  log.write("warn", "The script has stopped at its error, and sends nothing more. The device stays");
  await stdin.abandon(() => log.write("warn", "Ignoring input: the script has stopped"));
}

if (import.meta.main) await runBackend(input);
