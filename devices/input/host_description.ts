import type { Evdev } from "../../ffi/kernel/evdev.ts";
import type { InputDescription } from "./description.ts";
import { EV_ABS, EV_KEY, EV_LED, EV_MSC, EV_REL, EV_REP, EV_SND, EV_SW, EV_SYN, REP_CODES } from "./events.ts";

/** The types of event that a guest is offered, beside the axes. Force feedback cannot pass through virtio. */
const INPUT_TYPES = [EV_KEY, EV_REL, EV_MSC, EV_SW, EV_REP];
const OUTPUT_TYPES = [EV_LED, EV_SND];

/** What the guest is told about a host's device. It has nothing that changes while the device is in use. */
export function describeHost(evdev: Evdev): InputDescription {
  const types = evdev.codes(EV_SYN);
  const codesOf = (type: number) => {
    if (!types.includes(type)) return [];
    return type === EV_REP ? REP_CODES : evdev.codes(type);
  };
  const rangeOf = (code: number) => {
    const { value: _, ...range } = evdev.axis(code);
    return range;
  };
  const offered = evdev.writable ? [...INPUT_TYPES, ...OUTPUT_TYPES] : INPUT_TYPES;
  return {
    name: evdev.name(),
    serial: evdev.serial(),
    ids: evdev.ids(),
    properties: evdev.properties(),
    events: Object.fromEntries(offered.map((type) => [type, codesOf(type)])),
    axes: Object.fromEntries(codesOf(EV_ABS).map((code) => [code, rangeOf(code)])),
  };
}
