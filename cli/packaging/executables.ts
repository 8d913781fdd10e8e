/** The executables that are shipped, and the flags that Deno runs them with. */
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../../", import.meta.url));
export const DIST = `${ROOT}dist`;
export const DEVICES = [
  "vsock",
  "can",
  "gpu",
  "input",
  "net",
  "crypto",
  "vdpa",
  "console",
  "rng",
  "gpio",
  "i2c",
  "block",
];

/** The disk's executable has the name of QEMU's. */
export function executableOf(device: string): string {
  return `vhost-user-${device === "block" ? "blk" : device}`;
}

/** Each executable's entry file, by its name. */
export const EXECUTABLES = new Map([
  ...DEVICES.map((device) => [executableOf(device), `${ROOT}cli/${device}.ts`] as const),
  ["vhostkit", `${ROOT}cli/main.ts`],
]);

/**
 * V8 counts guests' memory as its own. Without the first flag it collects far more often from 8 GiB on. Without the
 * second it lets dead buffers reach a tenth of that memory.
 */
export const V8_FLAGS = "--max-old-space-size=1000000,--external-memory-max-growing-factor=1.001";
export const DENO_FLAGS = ["--allow-ffi", `--v8-flags=${V8_FLAGS}`];

/** Runs a program to its end, and returns its output. If it fails, this throws with its standard error. */
export async function output(command: string, ...args: string[]): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(command, { args, env: { NO_COLOR: "1" } }).output();
  if (success) return new TextDecoder().decode(stdout);
  const [message] = new TextDecoder().decode(stderr).split("Stack backtrace");
  throw new Error(`${[command, args[0]].join(" ")} failed: ${message.trim().split(/\s*\n\s*/).join(" ")}`);
}

/** Throws unless the executable at `path` is ours, and can reach libc with the permissions that it has. */
export async function smokeTest(name: string, path: string): Promise<void> {
  const version = await output(path, "--version");
  if (!version.startsWith(`${name} `)) throw new Error(`${path} is not ${name}: it says ${JSON.stringify(version)}`);
  const socket = "/dev/null/socket";
  const args = name === "vhostkit" ? ["probe", socket] : ["--socket-path", socket, ...REQUIRED_FLAGS[name] ?? []];
  const refusal = await output(path, ...args).catch((error: Error) => error.message);
  if (!refusal.includes("Not a directory")) throw new Error(`${path} does not work: ${refusal}`);
}

const REQUIRED_FLAGS: Record<string, string[] | undefined> = {
  "vhost-user-vsock": ["--uds-path", "/dev/null/uds"],
  "vhost-user-can": ["--virtual-bus"],
  "vhost-user-input": ["--virtual", "keyboard"],
  "vhost-user-gpio": ["--device-list", "s1"],
  "vhost-user-i2c": ["--device-list", "/dev/null/adapter:32"],
  "vhost-user-vdpa": ["--device", "/dev/null/device"],
  "vhost-user-blk": ["--blk-file", "/dev/null/image"],
};
