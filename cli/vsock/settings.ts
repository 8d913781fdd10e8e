/** The three ways to describe guests to vhost-user-vsock: flags, `--vm` and `--config`. All use the same keys. */
import { MAX_ADDRESS, MAX_BUFFER_SIZE, MAX_QUEUE_SIZE } from "../../devices/vsock/limits.ts";
import { type Args, parseInteger, unknown, UsageError } from "../frame/args.ts";
import { addressFrom, type SocketAddress } from "../frame/backend.ts";
import { collectPairs, type Pair, refuseRepeats, splitPairs, within } from "../frame/key_values.ts";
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

/** A file without a `version` key is of version 1, which is also what vhost-device-vsock reads. */
const CONFIG_VERSION = "1";

export interface GuestSettings {
  address: SocketAddress;
  guestCid: number;
  udsPath?: string;
  forwardCid?: number;
  forwardListen?: number[];
  txBufferSize?: number;
  maxQueueSize?: number;
  groups: string[];
}

export async function readGuests(args: Args): Promise<GuestSettings[]> {
  const single = [...KEYS, "socket-path", "fd"];
  args.exclude("config", ["vm", ...single]);
  args.exclude("vm", single);
  const guests = args.has("config")
    ? await fromFile(args.get("config")!)
    : args.has("vm")
    ? args.all("vm").map(fromVmFlag)
    : [fromFlags(args)];
  refuseRepeats("CID", guests.map(({ guestCid }) => guestCid));
  refuseRepeats("Path", guests.flatMap(({ address, udsPath }) => [address.socketPath, udsPath]));
  refuseRepeats("Port", guests.flatMap(({ forwardListen }) => forwardListen));
  return guests;
}

function fromFlags(args: Args): GuestSettings {
  const address = addressFrom(args, "socket");
  if (!address) throw new UsageError("One of --socket, --fd, --vm and --config is required. See --help");
  return interpret(new Map(KEYS.map((key) => [key, args.get(key)])), (key) => `--${key}`, address);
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

/** A YAML list may stand for one joined with `+`. A null is an empty value. */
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
  address: SocketAddress,
): GuestSettings {
  // An empty value means none: no group, no port, no limit on rings. These two cannot be none.
  for (const key of ["guest-cid", "tx-buffer-size"] as const) {
    if (values.get(key) === "") throw new UsageError(`${spell(key)} is empty. Give it a value or leave it out`);
  }
  const has = (key: Key) => Boolean(values.get(key));
  const integer = (key: Key, least: number, most: number) =>
    has(key) ? parseInteger(spell(key), values.get(key)!, least, most) : undefined;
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
