/** The three ways to describe guests to vhost-user-vsock: flags, `--vm` and `--config`. All use the same keys. */
import { DEFAULT_BUFFER_SIZE, MAX_ADDRESS, MAX_BUFFER_SIZE, MAX_QUEUE_SIZE } from "../../devices/vsock/limits.ts";
import { collectPairs, type Pair, refuseRepeats, splitPairs, within } from "../common/key_values.ts";
import { parseInteger, unknown } from "../frame/args.ts";
import { type BackendFlags, type BackendSocket, type Flags, UsageError } from "../frame/mod.ts";
import { readYamlFile } from "./yaml_file.ts";

const KEYS = [
  "guest-cid",
  "socket",
  "uds-path",
  "forward-cid",
  "forward-listen",
  "tx-buffer-size",
  "queue-size",
  "groups",
] as const;
type Key = typeof KEYS[number];

const ONE_GUEST_FLAGS = [...KEYS, "socket-path", "fd"];

export const FLAGS = {
  "socket": { value: "PATH", help: "The same as --socket-path" },
  "guest-cid": { value: "CID", help: "The guest's address (default: 3)" },
  "uds-path": { value: "PATH", help: "The host connects to PATH, and the guest to PATH_<port>" },
  "forward-cid": { value: "CID", help: "Pass the guest's connections to this CID on the host's AF_VSOCK" },
  "forward-listen": { value: "PORT+...", help: "Pass connections to these AF_VSOCK ports to the guest" },
  "tx-buffer-size": { value: "BYTES", help: `The guest's credit on a connection (default: ${DEFAULT_BUFFER_SIZE})` },
  "queue-size": {
    value: "N",
    range: [1, MAX_QUEUE_SIZE],
    help: `The largest ring to accept (default: ${MAX_QUEUE_SIZE})`,
  },
  "groups": { value: "NAME+...", help: "Guests that share a group can connect to each other (default: default)" },
  "vm": {
    value: "KEY=VALUE,...",
    repeatable: true,
    excludes: ONE_GUEST_FLAGS,
    help: "One guest of several, with the flags above as keys",
  },
  "config": {
    value: "FILE",
    excludes: ["vm", ...ONE_GUEST_FLAGS],
    help: "A YAML file with such guests in a list under vms",
  },
  "socket-path": { value: "PATH", excludes: ["socket"], help: "The vhost-user socket to create" },
  "fd": {
    value: "N",
    excludes: ["socket-path", "socket", "client"],
    help: "An inherited vhost-user socket, connected or listening",
  },
} as const satisfies Flags;

/** A file without a `version` key is of version 1, which is also what vhost-device-vsock reads. */
const CONFIG_VERSION = "1";

export interface GuestSettings {
  address: BackendSocket;
  guestCid: number;
  udsPath?: string;
  forwardCid?: number;
  forwardListen?: number[];
  txBufferSize?: number;
  maxQueueSize?: number;
  groups: string[];
}

export async function readGuests(flags: BackendFlags<typeof FLAGS>): Promise<GuestSettings[]> {
  const guests = flags.config !== undefined
    ? await fromFile(flags.config)
    : flags.vm.length > 0
    ? flags.vm.map(fromVmFlag)
    : [fromFlags(flags)];
  refuseRepeats("CID", guests.map(({ guestCid }) => guestCid));
  refuseRepeats("Path", guests.flatMap(({ address, udsPath }) => [address.socketPath, udsPath]));
  refuseRepeats("Port", guests.flatMap(({ forwardListen }) => forwardListen));
  return guests;
}

function fromFlags(flags: BackendFlags<typeof FLAGS>): GuestSettings {
  const address = { socketPath: flags["socket-path"] ?? flags.socket, fd: flags.fd };
  if ((address.socketPath ?? address.fd) === undefined) {
    throw new UsageError("One of --socket, --fd, --vm and --config is required. See --help");
  }
  return interpret(new Map(KEYS.map((key) => [key, flags[key]?.toString()])), (key) => `--${key}`, address);
}

function fromVmFlag(text: string): GuestSettings {
  return within(`--vm ${text}`, () => fromPairs(splitPairs(text), "-"));
}

async function fromFile(path: string): Promise<GuestSettings[]> {
  const file = await readYamlFile(path);
  return within(path, () => {
    const { vms, version = CONFIG_VERSION, ...others } = isMapping(file) ? file : {};
    if (version === "") throw new UsageError("version is empty. Give it a value or leave it out");
    if (version !== CONFIG_VERSION) {
      throw new UsageError(`Version ${version} is unknown; this program reads ${CONFIG_VERSION}`);
    }
    for (const key in others) throw new UsageError(unknown("key", key, ["vms", "version"]));
    if (!Array.isArray(vms) || vms.length === 0) {
      throw new UsageError("The file needs a list of guests under the key vms");
    }
    return vms.map((vm: unknown, i) =>
      within(`guest ${i + 1}`, () => {
        if (!isMapping(vm)) throw new UsageError("It is not a mapping of keys to values");
        return fromPairs(Object.entries(vm).map(([key, value]) => [key, scalar(key, value)]), "_");
      })
    );
  });
}

function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Turns a YAML value into the text that a flag would have: a list is joined with `+`, and a null is empty. */
function scalar(key: string, value: unknown): string {
  const takesList = /^(groups|forward.listen)$/.test(key);
  const items: unknown[] = takesList && Array.isArray(value) ? value : [value];
  if (items.some((item) => typeof item !== "string")) throw new UsageError(`${key} must be a single value`);
  return items.filter((item) => !/^(\s*|~|null|Null|NULL)$/.test(item as string)).join("+");
}

/** Messages spell keys with `separator`. */
function fromPairs(pairs: readonly Pair[], separator: string): GuestSettings {
  const values = collectPairs(pairs, KEYS, separator);
  const socketPath = values.get("socket");
  if (!socketPath) throw new UsageError("socket is required");
  return interpret(values, (key) => key.replaceAll("-", separator), { socketPath });
}

function interpret(
  values: ReadonlyMap<Key, string | undefined>,
  spell: (key: Key) => string,
  address: BackendSocket,
): GuestSettings {
  // An empty value means none: no group, no port, no limit on rings. These two keys need a value.
  for (const key of ["guest-cid", "tx-buffer-size"] as const) {
    if (values.get(key) === "") throw new UsageError(`${spell(key)} is empty. Give it a value or leave it out`);
  }
  const has = (key: Key) => Boolean(values.get(key));
  const integer = (key: Key, min: number, max: number) =>
    has(key) ? parseInteger(spell(key), values.get(key)!, min, max) : undefined;
  const list = (key: Key) => values.get(key)?.split("+").map((item) => item.trim()).filter(Boolean);

  if (has("uds-path") === has("forward-cid")) {
    throw new UsageError(`Exactly one of ${spell("uds-path")} and ${spell("forward-cid")} is required`);
  }
  if (has("forward-listen") && !has("forward-cid")) {
    throw new UsageError(`${spell("forward-listen")} needs ${spell("forward-cid")}`);
  }
  return {
    address,
    guestCid: integer("guest-cid", 3, MAX_ADDRESS) ?? 3,
    udsPath: values.get("uds-path") || undefined,
    forwardCid: integer("forward-cid", 0, MAX_ADDRESS),
    forwardListen: has("forward-listen")
      ? list("forward-listen")!.map((port) => parseInteger(spell("forward-listen"), port, 0, MAX_ADDRESS))
      : undefined,
    txBufferSize: integer("tx-buffer-size", 1, MAX_BUFFER_SIZE),
    maxQueueSize: integer("queue-size", 1, MAX_QUEUE_SIZE),
    groups: list("groups") ?? ["default"],
  };
}
