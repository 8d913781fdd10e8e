/**
 * The configuration space: virtio 1.4, 5.8.4 Device configuration layout. The driver writes `select` and `subsel` to
 * choose an item, such as the name or the range of one axis, and then reads that item from `u`.
 */
import { bytes, checkRange, le16, sle32, struct, u8 } from "../../mod.ts";
import type { InputDescription } from "./description.ts";
import { checkValue, EV_ABS } from "./events.ts";

const VIRTIO_INPUT_CFG_ID_NAME = 0x01;
const VIRTIO_INPUT_CFG_ID_SERIAL = 0x02;
const VIRTIO_INPUT_CFG_ID_DEVIDS = 0x03;
const VIRTIO_INPUT_CFG_PROP_BITS = 0x10;
const VIRTIO_INPUT_CFG_EV_BITS = 0x11;
const VIRTIO_INPUT_CFG_ABS_INFO = 0x12;

const ITEM_SIZE = 128;
const VirtioInputConfig = struct({ select: u8, subsel: u8, size: u8, reserved: bytes(5), u: bytes(ITEM_SIZE) });
const VirtioInputDevids = struct({ bustype: le16, vendor: le16, product: le16, version: le16 });
/** The specification has `le32` here, but Linux's axes are signed. */
const VirtioInputAbsinfo = struct({ min: sle32, max: sle32, fuzz: sle32, flat: sle32, res: sle32 });

/** What a driver has chosen to read. */
export interface Selection {
  readonly select: number;
  readonly subsel: number;
}

/** All that a driver can read about a device, by `select` times 256 plus `subsel`. */
export type ConfigItems = ReadonlyMap<number, Uint8Array>;

/** Throws if the description does not fit in the configuration space. */
export function configItemsOf(description: InputDescription): ConfigItems {
  const { name, serial = "", ids, properties = [], events, axes = {} } = description;
  const items = new Map<number, Uint8Array>();
  const add = (select: number, subsel: number, item: Uint8Array) =>
    items.set(select << 8 | checkRange("type or axis", subsel, 0, 255), item);
  add(VIRTIO_INPUT_CFG_ID_NAME, 0, text(name));
  add(VIRTIO_INPUT_CFG_ID_SERIAL, 0, text(serial));
  if (ids) {
    const [bustype, vendor, product, version] = [ids.bus, ids.vendor, ids.product, ids.version]
      .map((id) => checkRange("id", id, 0, 0xffff));
    add(VIRTIO_INPUT_CFG_ID_DEVIDS, 0, VirtioInputDevids.encode({ bustype, vendor, product, version }));
  }
  if (events[EV_ABS]?.some((code) => !(code in axes))) {
    throw new TypeError("Cannot use an absolute axis that has no range: put it in `axes`");
  }
  add(VIRTIO_INPUT_CFG_PROP_BITS, 0, bitmap(properties));
  for (const [type, codes] of Object.entries(events)) add(VIRTIO_INPUT_CFG_EV_BITS, Number(type), bitmap(codes));
  add(VIRTIO_INPUT_CFG_EV_BITS, EV_ABS, bitmap(Object.keys(axes).map(Number)));
  for (const [code, { min, max, fuzz = 0, flat = 0, resolution: res = 0 }] of Object.entries(axes)) {
    const axis = { min, max, fuzz, flat, res };
    for (const value of Object.values(axis)) checkValue("axis value", value);
    add(VIRTIO_INPUT_CFG_ABS_INFO, Number(code), VirtioInputAbsinfo.encode(axis));
  }
  return items;
}

const FNV_OFFSET_BASIS = 0x811c9dc5;
const FNV_PRIME = 0x01000193;

/** The FNV-1a hash of the properties, events and axes. A guest can move between two devices that have the same one. */
export function capabilitiesChecksum(items: ConfigItems): number {
  return [...items]
    .filter(([key, item]) => key >> 8 >= VIRTIO_INPUT_CFG_PROP_BITS && item.length > 0)
    .sort(([a], [b]) => a - b)
    .flatMap(([key, item]) => [key >> 8, key & 0xff, item.length, ...item])
    .reduce((hash, byte) => Math.imul(hash ^ byte, FNV_PRIME) >>> 0, FNV_OFFSET_BASIS);
}

/** Encodes as many whole characters as fit in an item. */
function text(value: string): Uint8Array {
  const item = new Uint8Array(ITEM_SIZE);
  return item.subarray(0, new TextEncoder().encodeInto(value, item).written);
}

/** The bitmap ends at its last byte that is not zero. */
function bitmap(bits: readonly number[]): Uint8Array {
  for (const bit of bits) checkRange("code", bit, 0, 8 * ITEM_SIZE - 1);
  const item = new Uint8Array(Math.ceil((Math.max(-1, ...bits) + 1) / 8));
  for (const bit of bits) item[bit >> 3] |= 1 << (bit & 7);
  return item;
}

/** The configuration space of one connection. */
export class ConfigSpace {
  readonly bytes: Uint8Array = new Uint8Array(VirtioInputConfig.size);
  readonly #view = new DataView(this.bytes.buffer);
  readonly #items: ConfigItems;

  constructor(items: ConfigItems) {
    this.#items = items;
  }

  get selection(): Selection {
    const { select, subsel } = VirtioInputConfig.read(this.#view, 0);
    return { select, subsel };
  }

  /** An item that the device does not have gets the size 0. */
  select({ select, subsel }: Selection): void {
    const u = this.#items.get(select << 8 | subsel);
    VirtioInputConfig.write(this.#view, 0, { select, subsel, size: u?.length, u });
  }

  /** QEMU writes the whole space back, but only `select` and `subsel`, which come before `size`, are writable. */
  write(offset: number, written: Uint8Array): void {
    const writable = VirtioInputConfig.offsets.size - offset;
    if (writable > 0) this.bytes.set(written.subarray(0, writable), offset);
    this.select(this.selection);
  }
}
