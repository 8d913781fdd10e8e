/** The flags that let people see and use the guest, and the servers behind them. */
import type { ConsoleOptions, ListenAddress, ScreenView } from "../../devices/gpu/console/mod.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "../../devices/gpu/protocol.ts";
import { O_RDONLY, open, readAll } from "../../ffi/libc/file.ts";
import { parseInteger } from "../frame/args.ts";
import type { FlagValues } from "../frame/flags.ts";
import { type Backend, type Flags, UsageError } from "../frame/mod.ts";

export const CONSOLE_FLAGS = {
  "web": { value: "[HOST:]PORT", help: "Show the guest in a browser, and print the URL. Port 0 is any free one" },
  "vnc": {
    value: "ADDRESS",
    repeatable: true,
    help: "Serve VNC on unix:PATH or [HOST:]PORT. Repeat it for further monitors",
  },
  "vnc-password-file": { value: "FILE", excludes: ["vnc-no-password"], help: "Its first line is the VNC password" },
  "vnc-no-password": { help: "Let in everyone who can reach VNC's TCP port" },
  "dbus": { value: "ADDRESS", help: "Serve org.qemu.Display1 on this bus, or on `session`" },
  "keyboard-socket": { value: "PATH", help: "The vhost-user socket of a keyboard that viewers drive" },
  "layout": { value: "NAME", help: "The guest's keyboard layout, for pasted text and plain VNC keys (default: us)" },
  "tablet-socket": { value: "PATH", help: "The vhost-user socket of a tablet that viewers drive" },
} as const satisfies Flags;

type ConsoleFlags = FlagValues<typeof CONSOLE_FLAGS>;

const MAX_PASSWORD_FILE_BYTES = 4096;
/** Other VNC servers take display numbers, which count from this port. */
const FIRST_VNC_PORT = 5900;
const MAX_DISPLAY_NUMBER = 99;

/**
 * Checks the flags. If they ask for a console, this returns the function that starts it. Its modules are loaded only then,
 * so a back end without a console does not pay for them.
 */
export function planConsole(
  flags: ConsoleFlags,
): ((screen: ScreenView, backend: Backend) => Promise<void>) | undefined {
  const vnc = vncSettings(flags);
  const web = flags.web === undefined ? undefined : parseHostAndPort("--web", flags.web, "PORT or HOST:PORT");
  if (flags.layout !== undefined && flags["keyboard-socket"] === undefined) {
    throw new UsageError("--layout needs --keyboard-socket");
  }
  if (vnc.length === 0 && !web && flags.dbus === undefined) {
    const stray = (["keyboard-socket", "tablet-socket"] as const).find((name) => flags[name] !== undefined);
    if (stray) throw new UsageError(`--${stray} needs --web, --vnc or --dbus`);
    return undefined;
  }
  return async (screen, backend) => {
    const devices = await serveInputDevices(flags, backend);
    const optionsFor = (source: string): ConsoleOptions => {
      const log = backend.log(source);
      return {
        screen,
        ...devices,
        onConnect: (name) => log.write("info", `A viewer has connected from ${name}`),
        onDisconnect: (name) => log.write("info", `The viewer from ${name} has left`),
        onError: (error) => log.write("error", error.message),
      };
    };
    if (web) {
      const { serveWeb } = await import("../../devices/gpu/console/web/server.ts");
      // The URL holds the secret, so it stays out of the log.
      backend.print(backend.use(await serveWeb({ ...optionsFor("web"), ...web })).url);
    }
    for (const [scanout, settings] of vnc.entries()) {
      const { serveVnc } = await import("../../devices/gpu/console/vnc.ts");
      const { address } = backend.use(serveVnc({ ...optionsFor("vnc"), ...settings, scanout }));
      backend.log("vnc").write("info", `Monitor ${scanout + 1} is on ${address}`);
    }
    if (flags.dbus !== undefined) {
      const { serveDbus } = await import("../../devices/gpu/console/dbus/server.ts");
      backend.use(await serveDbus({ ...optionsFor("dbus"), address: flags.dbus }));
      backend.log("dbus").write("info", `org.qemu is on the bus ${flags.dbus}`);
    }
  };
}

async function serveInputDevices(flags: ConsoleFlags, backend: Backend): Promise<Partial<ConsoleOptions>> {
  const { "keyboard-socket": keyboardPath, "tablet-socket": tabletPath, layout } = flags;
  if (keyboardPath === undefined && tabletPath === undefined) {
    backend.log().write("info", "The console is view-only. For input, add --keyboard-socket and --tablet-socket");
    return {};
  }
  const { serveKeyboard, serveTablet } = await import("../../devices/input/mod.ts");
  const socket = (socketPath: string, chardevId: string) => ({
    socketPath,
    chardevId,
    qemuDevice: (chardev: string) => `-device vhost-user-input-pci,chardev=${chardev}`,
  });
  return {
    keyboard: keyboardPath === undefined
      ? undefined
      : backend.serve((options) => serveKeyboard({ ...options, layout }), socket(keyboardPath, "keyboard")),
    tablet: tabletPath === undefined ? undefined : backend.serve(serveTablet, socket(tabletPath, "tablet")),
  };
}

function vncSettings(flags: ConsoleFlags): (ListenAddress & { password?: string; allowNoPassword: boolean })[] {
  const { "vnc-password-file": passwordFile, "vnc-no-password": allowNoPassword } = flags;
  const saysPassword = passwordFile !== undefined || allowNoPassword;
  if (saysPassword && flags.vnc.length === 0) {
    throw new UsageError(`--vnc-${allowNoPassword ? "no-password" : "password-file"} needs --vnc`);
  }
  if (flags.vnc.length > VIRTIO_GPU_MAX_SCANOUTS) {
    throw new UsageError(
      `--vnc is given ${flags.vnc.length} times, and a GPU has at most ${VIRTIO_GPU_MAX_SCANOUTS} monitors`,
    );
  }
  const password = passwordFile === undefined ? undefined : readPassword(passwordFile);
  return flags.vnc.map((text) => {
    if (text.startsWith("unix:")) return { path: text.slice("unix:".length), password, allowNoPassword };
    const { hostname, port } = parseHostAndPort("--vnc", text, "unix:PATH, PORT or HOST:PORT");
    if (port > 0 && port <= MAX_DISPLAY_NUMBER) {
      throw new UsageError(
        `--vnc takes a port, not a display number. Display ${port} is port ${FIRST_VNC_PORT + port}`,
      );
    }
    if (!saysPassword) {
      throw new UsageError(`--vnc ${text} needs --vnc-password-file FILE, or --vnc-no-password to let everyone in`);
    }
    return { hostname, port, password, allowNoPassword };
  });
}

/** Takes `5900`, `:5900`, `localhost:5900` and `[::1]:5900`. */
function parseHostAndPort(flag: string, text: string, forms: string): { hostname?: string; port: number } {
  const [, ipv6, name, port] = /^(?:\[(.+)\]:|([^:]*):)?(\d+)$/.exec(text) ?? [];
  if (port === undefined) throw new UsageError(`${flag} must be ${forms}, not ${JSON.stringify(text)}`);
  return { hostname: ipv6 || name || undefined, port: parseInteger(`The port of ${flag}`, port, 0, 0xffff) };
}

function readPassword(path: string): string {
  using file = open(path, O_RDONLY);
  const [line] = new TextDecoder().decode(readAll(file, path, MAX_PASSWORD_FILE_BYTES)).split(/\r?\n/);
  if (/[\p{Cc}\ufffd]/u.test(line)) {
    throw new UsageError(`${path} must hold the password as plain UTF-8 text. A file from vncpasswd does not`);
  }
  return line;
}
