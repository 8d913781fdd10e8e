import { checkType } from "../../mod.ts";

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
