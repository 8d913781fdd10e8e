import { expectType } from "./arguments.ts";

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

/** What an input device is called and which events it has, in the numbers of Linux's input-event-codes.h. */
export interface InputDescription {
  /** Its name. Only the first 128 bytes of the name and of the serial number reach the guest. */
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

/** Checks the types in a program's description. Its numbers are checked when they go into the configuration space. */
export function checkDescription(description: InputDescription): void {
  expectType("description", description, "object");
  const { name, serial = "", properties = [], events } = description;
  expectType("description.name", name, "string");
  expectType("description.serial", serial, "string");
  expectType("description.properties", properties, "array");
  // An array with a list of codes at the index of each type is such a record too.
  if (!Array.isArray(events)) expectType("description.events", events, "object");
  for (const [type, codes] of Object.entries(events)) expectType(`description.events[${type}]`, codes, "array");
}
