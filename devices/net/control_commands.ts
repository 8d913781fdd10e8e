/** The commands of the control queue (virtio 1.4, 5.1.9.5 Control Virtqueue). */
import { type Chain, GuestError, le16, le32, le64, struct, u8 } from "../../mod.ts";
import { type ControlSettings, MAX_FILTER_ADDRESSES, type RxMode, VLAN_COUNT } from "./control_settings.ts";
import * as F from "./features.ts";
import { macAddress } from "./headers.ts";

/** The start of `struct virtio_net_ctrl`. The command's data follows it, and the device then writes an `Ack`. */
const VirtioNetCtrl = struct({ class: u8, command: u8 });
const Ack = struct({ ack: u8 });
const CtrlRx = struct({ on: u8 });
/** `entries` addresses follow it. */
const CtrlMac = struct({ entries: le32 });
const CtrlVlan = struct({ vid: le16 });
const CtrlMqPairsSet = struct({ virtqueue_pairs: le16 });
const CtrlGuestOffloads = struct({ offloads: le64 });

const VIRTIO_NET_OK = 0;
const VIRTIO_NET_ERR = 1;

const VIRTIO_NET_CTRL_RX = 0;
const VIRTIO_NET_CTRL_MAC = 1;
const VIRTIO_NET_CTRL_VLAN = 2;
const VIRTIO_NET_CTRL_ANNOUNCE = 3;
const VIRTIO_NET_CTRL_MQ = 4;
const VIRTIO_NET_CTRL_GUEST_OFFLOADS = 5;

const RECEIVE_OFFLOADS = F.TO_GUEST.reduce((all, feature) => all | feature);

/** What a command may read and change. */
export interface ControlContext {
  readonly negotiated: bigint;
  /** `max_virtqueue_pairs` in the configuration space. */
  readonly maxPairs: number;
  readonly settings: ControlSettings;
  onAnnounceAck(): void;
}

interface Command {
  readonly class: number;
  readonly command: number;
  /** The feature that the driver must have accepted. */
  readonly needs: bigint;
  /** Reads the command's data and applies it. If it throws, it has changed nothing. */
  run(data: Chain, context: ControlContext): void;
}

const COMMANDS: readonly [string, Command][] = Object.entries<Command>({
  VIRTIO_NET_CTRL_RX_PROMISC: rxModeCommand(0, "promisc", F.VIRTIO_NET_F_CTRL_RX),
  VIRTIO_NET_CTRL_RX_ALLMULTI: rxModeCommand(1, "allmulti", F.VIRTIO_NET_F_CTRL_RX),
  VIRTIO_NET_CTRL_RX_ALLUNI: rxModeCommand(2, "alluni", F.VIRTIO_NET_F_CTRL_RX_EXTRA),
  VIRTIO_NET_CTRL_RX_NOMULTI: rxModeCommand(3, "nomulti", F.VIRTIO_NET_F_CTRL_RX_EXTRA),
  VIRTIO_NET_CTRL_RX_NOUNI: rxModeCommand(4, "nouni", F.VIRTIO_NET_F_CTRL_RX_EXTRA),
  VIRTIO_NET_CTRL_RX_NOBCAST: rxModeCommand(5, "nobcast", F.VIRTIO_NET_F_CTRL_RX_EXTRA),
  VIRTIO_NET_CTRL_MAC_TABLE_SET: {
    class: VIRTIO_NET_CTRL_MAC,
    command: 0,
    needs: F.VIRTIO_NET_F_CTRL_RX,
    run: (data, { settings }) => [settings.unicast, settings.multicast] = [readTable(data), readTable(data)],
  },
  VIRTIO_NET_CTRL_MAC_ADDR_SET: {
    class: VIRTIO_NET_CTRL_MAC,
    command: 1,
    needs: F.VIRTIO_NET_F_CTRL_MAC_ADDR,
    run: (data, { settings }) => settings.mac = data.readStruct(macAddress),
  },
  VIRTIO_NET_CTRL_VLAN_ADD: {
    class: VIRTIO_NET_CTRL_VLAN,
    command: 0,
    needs: F.VIRTIO_NET_F_CTRL_VLAN,
    run(data, { settings }) {
      const vlan = readVlan(data);
      (settings.vlans ??= new Set()).add(vlan);
    },
  },
  VIRTIO_NET_CTRL_VLAN_DEL: {
    class: VIRTIO_NET_CTRL_VLAN,
    command: 1,
    needs: F.VIRTIO_NET_F_CTRL_VLAN,
    run(data, { settings }) {
      const vlan = readVlan(data);
      settings.vlans?.delete(vlan);
    },
  },
  VIRTIO_NET_CTRL_ANNOUNCE_ACK: {
    class: VIRTIO_NET_CTRL_ANNOUNCE,
    command: 0,
    needs: F.VIRTIO_NET_F_GUEST_ANNOUNCE,
    run: (_, context) => context.onAnnounceAck(),
  },
  VIRTIO_NET_CTRL_MQ_VQ_PAIRS_SET: {
    class: VIRTIO_NET_CTRL_MQ,
    command: 0,
    needs: F.VIRTIO_NET_F_MQ,
    run(data, { settings, maxPairs }) {
      settings.pairs = inRange("count of pairs", data.readStruct(CtrlMqPairsSet).virtqueue_pairs, 1, maxPairs);
    },
  },
  VIRTIO_NET_CTRL_GUEST_OFFLOADS_SET: {
    class: VIRTIO_NET_CTRL_GUEST_OFFLOADS,
    command: 0,
    needs: F.VIRTIO_NET_F_CTRL_GUEST_OFFLOADS,
    run(data, { settings, negotiated }) {
      const { offloads } = data.readStruct(CtrlGuestOffloads);
      if (offloads & ~(negotiated & RECEIVE_OFFLOADS)) {
        throw new GuestError("it names an offload that was not negotiated");
      }
      settings.offloads = Number(offloads);
    },
  },
});

function rxModeCommand(command: number, mode: RxMode, needs: bigint): Command {
  return {
    class: VIRTIO_NET_CTRL_RX,
    command,
    needs,
    run: (data, { settings }) => settings[mode] = data.readStruct(CtrlRx).on !== 0,
  };
}

/** Carries out one command and writes its answer. If the command is refused, this returns the reason. */
export function runCommand(request: Chain, context: ControlContext): GuestError | undefined {
  let name = "a control command";
  try {
    if (request.writable < Ack.size) throw new GuestError("it has no room for the answer");
    const header = request.readStruct(VirtioNetCtrl);
    const entry = COMMANDS.find(([, each]) => each.class === header.class && each.command === header.command);
    if (!entry) throw new GuestError(`command ${header.command} of class ${header.class} is unknown`);
    name = entry[0];
    const command = entry[1];
    if (!(context.negotiated & command.needs)) throw new GuestError("its feature was not negotiated");
    command.run(request, context);
    request.writeStruct(Ack, { ack: VIRTIO_NET_OK });
  } catch (cause) {
    if (!(cause instanceof GuestError)) throw cause;
    if (request.writable >= Ack.size) request.writeStruct(Ack, { ack: VIRTIO_NET_ERR });
    return new GuestError(`Cannot carry out ${name}: ${cause.message}`, { cause });
  }
}

function inRange(what: string, value: number, least: number, most: number): number {
  if (value >= least && value <= most) return value;
  throw new GuestError(`${what} ${value} is not from ${least} to ${most}`);
}

function readVlan(data: Chain): number {
  return inRange("VLAN", data.readStruct(CtrlVlan).vid, 0, VLAN_COUNT - 1);
}

/** Reads a table of addresses. A table that is too long is skipped, and the result is then `undefined`. */
function readTable(data: Chain): Set<number> | undefined {
  const { entries } = data.readStruct(CtrlMac);
  const size = entries * macAddress.size;
  if (size > data.readable) throw new GuestError(`it ends inside a table of ${entries} addresses`);
  if (entries <= MAX_FILTER_ADDRESSES) {
    return new Set(Array.from({ length: entries }, () => data.readStruct(macAddress)));
  }
  data.readOffset += size;
}
