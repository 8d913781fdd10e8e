/** The interface between the device and what its lines lead to. */
import { DIRECTION, IRQ_TYPE } from "./protocol.ts";

/** What the driver has asked of one line, in the numbers of `protocol.ts`. */
export interface Settings {
  readonly direction: number;
  /** The value to drive whenever the direction is OUT. */
  readonly value: number;
  readonly irqType: number;
}

export const UNUSED: Settings = { direction: DIRECTION.NONE, value: 0, irqType: IRQ_TYPE.NONE };

/** A guest's end of a virtual line, or of a line of the host. */
export interface Pin {
  /** It is "" for a line without a name. */
  readonly name: string;
  read(): 0 | 1;
  /** Puts `settings` in force, or throws and changes nothing. `onEdge` is called for each edge that they ask for. */
  configure(settings: Settings, onEdge: () => void): void;
}

/** Whether an edge that leads to `value` can raise an interrupt of this type. */
export function wantsEdge(irqType: number, value: 0 | 1): boolean {
  const types = value ? IRQ_TYPE.EDGE_RISING | IRQ_TYPE.LEVEL_HIGH : IRQ_TYPE.EDGE_FALLING | IRQ_TYPE.LEVEL_LOW;
  return (irqType & types) !== 0;
}

/** The specification allows only 7-bit ASCII. */
export function isLineName(name: string): boolean {
  return /^[ -~]*$/.test(name);
}
