/** vhost-user-net's flags, and the ports that they describe. A port's own keys override the flags of the same names. */
import { DEFAULT_QUEUE_PAIRS, MAX_QUEUE_PAIRS, parseMac } from "../../devices/net/guest_port.ts";
import * as net from "../../devices/net/mod.ts";
import { DEFAULT_MTU, MAX_MTU, MIN_MTU } from "../../devices/net/port.ts";
import {
  DEFAULT_AGEING_MS,
  DEFAULT_RETRIES,
  DEFAULT_RETRY_DELAY_US,
  DEFAULT_TAP_PAUSE_MS,
  MAX_TAP_PAUSE_MS,
  MAX_VLAN,
} from "../../devices/net/switch.ts";
import { VIRTIO_F_EVENT_IDX, VIRTIO_F_IN_ORDER, VIRTIO_F_INDIRECT_DESC, VIRTIO_F_RING_PACKED } from "../../mod.ts";
import { collectPairs, refuseRepeats, splitPairs, within } from "../common/key_values.ts";
import { parseChoice, parseInteger, parseSwitch } from "../frame/args.ts";
import { type BackendFlags, type BackendSocket, type Flags, UsageError } from "../frame/mod.ts";

const DAY_SECONDS = 86_400;

export const FLAGS = {
  "socket-path": { value: "PATH", repeatable: true, help: "A port: the vhost-user socket to create" },
  "port": {
    value: "KEY=VALUE,...",
    repeatable: true,
    help: "A port with keys of its own: socket or vduse, vlan, vlan-strip, mtu, queue-pairs, disable, mac, spoof-check",
  },
  "fd": {
    value: "N",
    excludes: ["client"],
    repeatable: true,
    help: "A port: an inherited socket, connected or listening",
  },
  "vduse": { value: "NAME", repeatable: true, help: "A port: a NIC of this host's own kernel, through VDUSE" },
  "tap": { value: "NAME[,KEY=VALUE]", repeatable: true, help: "An uplink, with the keys vlan, vlan-strip, mtu" },
  "vlan-strip": { value: "on|off", help: "Whether access ports remove the tag on the way out (default: on)" },
  "mtu": { value: "BYTES", help: `The largest packet (default: ${DEFAULT_MTU})` },
  "queue-pairs": {
    value: "N",
    range: [1, MAX_QUEUE_PAIRS],
    help: `The most that a guest may use (default: ${DEFAULT_QUEUE_PAIRS})`,
  },
  "disable": { value: "NAME+...", help: "Features not to offer, such as offloads, guest-tso4 or mrg-rxbuf" },
  "vm2vm": { value: "on|off", default: "on", help: "If off, guests' frames go only to the uplinks" },
  "rx-retry-num": {
    value: "N",
    range: [0, 1_000_000],
    default: DEFAULT_RETRIES,
    help: "More tries for a frame whose receiver is full",
  },
  "rx-retry-delay": {
    value: "µS",
    range: [0, 1_000_000],
    default: DEFAULT_RETRY_DELAY_US,
    help: "The time between those tries",
  },
  "tap-pause": {
    value: "MS",
    range: [0, MAX_TAP_PAUSE_MS],
    default: DEFAULT_TAP_PAUSE_MS,
    help: "The longest that an uplink waits for a full guest",
  },
  "ageing": {
    value: "SECONDS",
    range: [1, DAY_SECONDS],
    default: DEFAULT_AGEING_MS / 1000,
    help: "How long an address is remembered",
  },
  "poll": { help: "Spin on the rings instead of sleeping" },
  "stats": { value: "SECONDS", range: [1, DAY_SECONDS], help: "Print each port's counters this often, and at the end" },
  "pcap": { value: "FILE", help: "Write every frame that enters the switch" },
} as const satisfies Flags;

/** The features that `disable` takes, by the names of QEMU's properties. */
const FEATURES: Record<string, bigint> = {
  "csum": net.VIRTIO_NET_F_CSUM,
  "host-tso4": net.VIRTIO_NET_F_HOST_TSO4,
  "host-tso6": net.VIRTIO_NET_F_HOST_TSO6,
  "host-ecn": net.VIRTIO_NET_F_HOST_ECN,
  "guest-csum": net.VIRTIO_NET_F_GUEST_CSUM,
  "guest-tso4": net.VIRTIO_NET_F_GUEST_TSO4,
  "guest-tso6": net.VIRTIO_NET_F_GUEST_TSO6,
  "guest-ecn": net.VIRTIO_NET_F_GUEST_ECN,
  "offloads": net.VIRTIO_NET_F_CSUM | net.VIRTIO_NET_F_GUEST_CSUM,
  "mrg-rxbuf": net.VIRTIO_NET_F_MRG_RXBUF,
  "packed": VIRTIO_F_RING_PACKED,
  "in-order": VIRTIO_F_IN_ORDER,
  "event-idx": VIRTIO_F_EVENT_IDX,
  "indirect-desc": VIRTIO_F_INDIRECT_DESC,
};

const TAP_KEYS = ["vlan", "vlan-strip", "mtu"] as const;
const GUEST_KEYS = ["socket", "vduse", ...TAP_KEYS, "queue-pairs", "disable", "mac", "spoof-check"] as const;
type Key = typeof GUEST_KEYS[number];

/** The settings that guests and TAP interfaces both have. */
type PortSettings = net.VlanOptions & { mtu?: number };
export type GuestSettings =
  & PortSettings
  & Pick<net.SwitchGuestOptions, "queuePairs" | "disableFeatures" | "mac" | "spoofCheck">
  & {
    address: BackendSocket;
  };
export type TapSettings = PortSettings & { name: string };

export function readPorts(flags: BackendFlags<typeof FLAGS>): { guests: GuestSettings[]; taps: TapSettings[] } {
  const defaults = interpret(
    (key) => key in flags ? flags[key as Key & keyof typeof flags]?.toString() : undefined,
    "--",
  );
  const overrideDefaults = (values: ReadonlyMap<Key, string | undefined>) => {
    const own = Object.entries(interpret((key) => values.get(key), "")).filter(([, value]) => value !== undefined);
    return { ...defaults, ...Object.fromEntries(own) };
  };
  const guests = [
    ...flags["socket-path"].map((socketPath) => ({ ...defaults, address: { socketPath } })),
    ...flags.fd.map((fd) => ({ ...defaults, address: { fd } })),
    ...flags.vduse.map((vduse) => ({ ...defaults, address: { vduse } })),
    ...flags.port.map((text) =>
      within(`--port ${text}`, () => {
        const values = collectPairs(splitPairs(text), GUEST_KEYS);
        const [socketPath, vduse] = [values.get("socket"), values.get("vduse")];
        if ((socketPath ?? vduse) === undefined) throw new UsageError("socket is required, or else vduse");
        if (socketPath !== undefined && vduse !== undefined) throw new UsageError("socket cannot be used with vduse");
        const settings = overrideDefaults(values);
        if (settings.spoofCheck && !settings.mac) throw new UsageError("spoof-check needs mac, the address to allow");
        return { ...settings, address: vduse === undefined ? { socketPath } : { vduse } };
      })
    ),
  ];
  const taps = flags.tap.map((text) =>
    within(`--tap ${text}`, () => {
      const [name, ...pairs] = text.split(",");
      if (!name) throw new UsageError("the interface's name is required");
      const { vlan, stripTag, mtu } = overrideDefaults(collectPairs<Key>(splitPairs(pairs.join(",")), TAP_KEYS));
      return { name, vlan, stripTag, mtu };
    })
  );
  if (guests.length === 0) {
    throw new UsageError("One of --socket-path, --port and --fd is required, or else --vduse. See --help");
  }
  refuseRepeats("Socket", guests.map(({ address }) => portName(address)));
  // Logs and statistics know a port by its name alone.
  const vduseNames = guests.flatMap(({ address }: GuestSettings) => address.vduse ?? []);
  refuseRepeats("Interface", [...taps.map(({ name }) => name), ...vduseNames]);
  return { guests, taps };
}

/** What messages and statistics call the port of a guest. */
export function portName({ socketPath, vduse, fd }: BackendSocket): string {
  return socketPath ?? vduse ?? `fd ${fd}`;
}

function interpret(get: (key: Key) => string | undefined, prefix: string): Omit<GuestSettings, "address"> {
  function read<T>(key: Key, parse: (what: string, text: string) => T): T | undefined {
    const text = get(key);
    return text === undefined ? undefined : parse(prefix + key, text);
  }
  return {
    vlan: read("vlan", (what, text) => parseInteger(what, text, 1, MAX_VLAN)),
    stripTag: read("vlan-strip", parseSwitch),
    mtu: read("mtu", (what, text) => parseInteger(what, text, MIN_MTU, MAX_MTU)),
    queuePairs: read("queue-pairs", (what, text) => parseInteger(what, text, 1, MAX_QUEUE_PAIRS)),
    disableFeatures: read("disable", (what, text) =>
      text.replaceAll("_", "-").split(/[+,]/)
        .reduce((all, name) => all | FEATURES[parseChoice(what, name, Object.keys(FEATURES))], 0n)),
    spoofCheck: read("spoof-check", parseSwitch),
    mac: read("mac", (what, text) => {
      if (parseMac(text)) return text;
      throw new UsageError(`${what} must be a unicast address like 52:54:00:12:34:56, not ${JSON.stringify(text)}`);
    }),
  };
}
