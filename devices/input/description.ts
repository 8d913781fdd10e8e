import { checkType } from "../../mod.ts";
import { EV_ABS, EV_REP, EV_SYN, type InputEvent, REP_CODES } from "./events.ts";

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

/** Whether a device has an event's type and code. Linux drops any other event without a word. */
export function offers({ events, axes = {} }: InputDescription, { type, code }: InputEvent): boolean {
  if (type === EV_SYN) return true;
  if (type === EV_ABS) return code in axes;
  if (type === EV_REP) return events[EV_REP]?.length > 0 && REP_CODES.includes(code);
  return events[type]?.includes(code) ?? false;
}

/** Checks the types in a program's description. Its numbers are checked when they go into the configuration space. */
export function checkDescription(description: InputDescription): void {
  checkType(
    "serve input",
    "description",
    description,
    typeof description === "object" && description !== null,
    "an object",
  );
  const { name, serial = "", properties = [], events } = description;
  checkType("serve input", "description.name", name, typeof name === "string", "a string");
  checkType("serve input", "description.serial", serial, typeof serial === "string", "a string");
  checkType("serve input", "description.properties", properties, Array.isArray(properties), "an array");
  // An array with a list of codes at the index of each type is such a record too.
  checkType("serve input", "description.events", events, typeof events === "object" && events !== null, "an object");
  for (const [type, codes] of Object.entries(events)) {
    checkType("serve input", `description.events[${type}]`, codes, Array.isArray(codes), "an array");
  }
}
