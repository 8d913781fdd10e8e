/** The commands of the control queue (virtio 1.4, 5.1.9.5 Control Virtqueue). */
import { type Chain, GuestError } from "../../mod.ts";
import { addressOf, type ControlSettings, MAX_FILTER_ADDRESSES, RX_MODES, VLAN_COUNT } from "./control_settings.ts";
import * as F from "./features.ts";

const VIRTIO_NET_OK = 0;
const VIRTIO_NET_ERR = 1;
const ADDRESS_SIZE = 6;
const RECEIVE_OFFLOADS = F.TO_GUEST.reduce((all, feature) => all | feature);

/** The device, as a command sees it. */
export interface ControlTarget {
  readonly negotiated: bigint;
  /** `max_virtqueue_pairs` in the configuration space. */
  readonly maxPairs: number;
  readonly settings: ControlSettings;
  /** VIRTIO_NET_S_ANNOUNCE is set. */
  announcing: boolean;
}

interface Command {
  /** Without `VIRTIO_NET_CTRL_`. */
  readonly name: string;
  readonly needs: bigint;
  /** Changes nothing if it throws. */
  run(data: Chain, target: ControlTarget): void;
}

/** By class, and then by command. */
const COMMANDS: readonly (readonly Command[])[] = [
  RX_MODES.map((mode, command) => ({
    name: `RX_${mode.toUpperCase()}`,
    needs: command < 2 ? F.VIRTIO_NET_F_CTRL_RX : F.VIRTIO_NET_F_CTRL_RX_EXTRA,
    run: (data, { settings }) => settings[mode] = data.readUint8() !== 0,
  })),
  [{
    name: "MAC_TABLE_SET",
    needs: F.VIRTIO_NET_F_CTRL_RX,
    run: (data, { settings }) => [settings.unicast, settings.multicast] = [readTable(data), readTable(data)],
  }, {
    name: "MAC_ADDR_SET",
    needs: F.VIRTIO_NET_F_CTRL_MAC_ADDR,
    run: (data, { settings }) => settings.mac = addressOf(data.read(ADDRESS_SIZE)),
  }],
  [{
    name: "VLAN_ADD",
    needs: F.VIRTIO_NET_F_CTRL_VLAN,
    run(data, { settings }) {
      const vlan = readNumber(data, "VLAN", 0, VLAN_COUNT - 1);
      (settings.vlans ??= new Set()).add(vlan);
    },
  }, {
    name: "VLAN_DEL",
    needs: F.VIRTIO_NET_F_CTRL_VLAN,
    run(data, { settings }) {
      const vlan = readNumber(data, "VLAN", 0, VLAN_COUNT - 1);
      settings.vlans?.delete(vlan);
    },
  }],
  [{
    name: "ANNOUNCE_ACK",
    needs: F.VIRTIO_NET_F_GUEST_ANNOUNCE,
    run: (_, target) => target.announcing = false,
  }],
  [{
    name: "MQ_VQ_PAIRS_SET",
    needs: F.VIRTIO_NET_F_MQ,
    run: (data, { settings, maxPairs }) => settings.pairs = readNumber(data, "count of pairs", 1, maxPairs),
  }],
  [{
    name: "GUEST_OFFLOADS_SET",
    needs: F.VIRTIO_NET_F_CTRL_GUEST_OFFLOADS,
    run(data, { settings, negotiated }) {
      const offloads = data.readBigUint64();
      if (offloads & ~(negotiated & RECEIVE_OFFLOADS)) {
        throw new GuestError("it names an offload that was not negotiated");
      }
      settings.offloads = Number(offloads);
    },
  }],
];

/** Carries out one command and writes its answer. Returns the reason if that is a refusal. */
export function runCommand(request: Chain, target: ControlTarget): GuestError | undefined {
  let name = "a control command";
  try {
    if (request.writable === 0) throw new GuestError("it has no room for the answer");
    const [group, number] = request.read(2);
    const command: Command | undefined = COMMANDS[group]?.[number];
    if (!command) throw new GuestError(`command ${number} of class ${group} is unknown`);
    name = `VIRTIO_NET_CTRL_${command.name}`;
    if (!(target.negotiated & command.needs)) throw new GuestError("its feature was not negotiated");
    command.run(request, target);
    request.writeUint8(VIRTIO_NET_OK);
  } catch (cause) {
    if (!(cause instanceof GuestError)) throw cause;
    if (request.writable > 0) request.writeUint8(VIRTIO_NET_ERR);
    return new GuestError(`Cannot carry out ${name}: ${cause.message}`, { cause });
  }
}

function readNumber(data: Chain, what: string, least: number, most: number): number {
  const value = data.readUint16();
  if (value >= least && value <= most) return value;
  throw new GuestError(`${what} ${value} is not from ${least} to ${most}`);
}

/** Reads a `struct virtio_net_ctrl_mac`. One that is too long is skipped, and every address then passes. */
function readTable(data: Chain): Set<number> | undefined {
  const entries = data.readUint32();
  if (entries * ADDRESS_SIZE > data.readable) throw new GuestError(`it ends inside a table of ${entries} addresses`);
  if (entries <= MAX_FILTER_ADDRESSES) {
    return new Set(Array.from({ length: entries }, () => addressOf(data.read(ADDRESS_SIZE))));
  }
  data.readOffset += entries * ADDRESS_SIZE;
}
