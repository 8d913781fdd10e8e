/** The configuration space: virtio 1.4, 5.8.4 Device configuration layout. */
import { crc32 } from "node:zlib";
import { checkRange } from "../../mod.ts";
import { checkValue, EV_ABS } from "./events.ts";

/** The range of an absolute axis. */
export interface InputAxis {
  /** Its lowest value. */
  readonly min: number;
  /** Its highest value. */
  readonly max: number;
  /**
   * Changes of less than this are noise.
   * @default 0
   */
  readonly fuzz?: number;
  /**
   * The dead zone around its centre.
   * @default 0
   */
  readonly flat?: number;
  /**
   * Its units per millimetre, or per radian.
   * @default 0
   */
  readonly resolution?: number;
}

/** What an input device is, in the numbers of Linux's input-event-codes.h. */
export interface InputDescription {
  /** Its name. Only 128 bytes of a text reach the guest. */
  readonly name: string;
  /** Its serial number. */
  readonly serial?: string;
  /** Its bus type and ids. */
  readonly ids?: { readonly bus: number; readonly vendor: number; readonly product: number; readonly version: number };
  /** Its `INPUT_PROP_*` values. */
  readonly properties?: readonly number[];
  /** Its codes, by type of event. The absolute axes go in `axes`. */
  readonly events: Readonly<Record<number, readonly number[]>>;
  /** Its absolute axes, by code. */
  readonly axes?: Readonly<Record<number, InputAxis>>;
}

const VIRTIO_INPUT_CFG_ID_NAME = 0x01;
const VIRTIO_INPUT_CFG_ID_SERIAL = 0x02;
const VIRTIO_INPUT_CFG_ID_DEVIDS = 0x03;
const VIRTIO_INPUT_CFG_PROP_BITS = 0x10;
const VIRTIO_INPUT_CFG_EV_BITS = 0x11;
const VIRTIO_INPUT_CFG_ABS_INFO = 0x12;
const DATA_OFFSET = 8;
const DATA_SIZE = 128;

/** A device's answers, by `select` times 256 plus `subsel`. */
export type Answers = ReadonlyMap<number, Uint8Array>;

/** Throws if the description does not fit the configuration space. */
export function answersOf({ name, serial = "", ids, properties = [], events, axes = {} }: InputDescription): Answers {
  const answers = new Map<number, Uint8Array>();
  const add = (select: number, subsel: number, { buffer, byteLength }: ArrayBufferView) =>
    answers.set(select << 8 | checkRange("type or axis", subsel, 0, 255), new Uint8Array(buffer, 0, byteLength));
  add(VIRTIO_INPUT_CFG_ID_NAME, 0, text(name));
  add(VIRTIO_INPUT_CFG_ID_SERIAL, 0, text(serial));
  if (ids) {
    const numbers = [ids.bus, ids.vendor, ids.product, ids.version];
    add(VIRTIO_INPUT_CFG_ID_DEVIDS, 0, Uint16Array.from(numbers, (id) => checkRange("id", id, 0, 0xffff)));
  }
  if (events[EV_ABS]?.some((code) => !(code in axes))) {
    throw new TypeError("Cannot use an absolute axis that has no range: put it in `axes`");
  }
  add(VIRTIO_INPUT_CFG_PROP_BITS, 0, bitmap(properties));
  for (const [type, codes] of Object.entries(events)) add(VIRTIO_INPUT_CFG_EV_BITS, Number(type), bitmap(codes));
  add(VIRTIO_INPUT_CFG_EV_BITS, EV_ABS, bitmap(Object.keys(axes).map(Number)));
  for (const [code, { min, max, fuzz = 0, flat = 0, resolution = 0 }] of Object.entries(axes)) {
    const numbers = [min, max, fuzz, flat, resolution].map((value) => checkValue("axis value", value));
    add(VIRTIO_INPUT_CFG_ABS_INFO, Number(code), Int32Array.from(numbers));
  }
  return answers;
}

/** A checksum of the properties, events and axes. Two devices with the same one can stand in for each other. */
export function capabilitiesOf(answers: Answers): number {
  return [...answers]
    .filter(([key, answer]) => key >> 8 >= VIRTIO_INPUT_CFG_PROP_BITS && answer.length > 0)
    .sort(([a], [b]) => a - b)
    .reduce((sum, [key, answer]) => crc32(Uint8Array.of(key >> 8, key, answer.length, ...answer), sum), 0);
}

/** As many whole characters as fit. */
function text(value: string): Uint8Array {
  const bytes = new Uint8Array(DATA_SIZE);
  return bytes.subarray(0, new TextEncoder().encodeInto(value, bytes).written);
}

/** It ends at its last byte that is not zero. */
function bitmap(bits: readonly number[]): Uint8Array {
  for (const bit of bits) checkRange("code", bit, 0, 8 * DATA_SIZE - 1);
  const bytes = new Uint8Array(Math.ceil((Math.max(-1, ...bits) + 1) / 8));
  for (const bit of bits) bytes[bit >> 3] |= 1 << (bit & 7);
  return bytes;
}

/** One driver's view of the answers. */
export class ConfigSpace {
  readonly bytes: Uint8Array = new Uint8Array(DATA_OFFSET + DATA_SIZE);
  readonly #answers: Answers;

  constructor(answers: Answers) {
    this.#answers = answers;
  }

  /** QEMU writes the whole space back. Only `select` and `subsel` count. */
  write(offset: number, written: Uint8Array): void {
    const { bytes } = this;
    if (offset < 2) bytes.set(written.subarray(0, 2 - offset), offset);
    const answer = this.#answers.get(bytes[0] << 8 | bytes[1]) ?? [];
    bytes.fill(0, 2).set(answer, DATA_OFFSET);
    bytes[2] = answer.length;
  }
}
