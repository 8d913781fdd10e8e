/** The object `/org/qemu/Display1/Console_N`, as QEMU's `ui/dbus-display1.xml` describes it. */
import type { Size } from "../../rect.ts";
import type { ConsoleOptions } from "../options.ts";
import { keyForQnum } from "../qnum.ts";
import type { ClientInput, Clients } from "./clients.ts";
import { displayError } from "./errors.ts";
import type { BusObject, Interface, Method } from "./objects.ts";

const CONSOLE = "org.qemu.Display1.Console";
const KEYBOARD = "org.qemu.Display1.Keyboard";
const MOUSE = "org.qemu.Display1.Mouse";
const MULTI_TOUCH = "org.qemu.Display1.MultiTouch";

/** By QEMU's `InputButton`, in which a step of a wheel is a click. */
const BUTTONS = [
  { button: "left" },
  { button: "middle" },
  { button: "right" },
  { wheel: "up" },
  { wheel: "down" },
  { button: "side" },
  { button: "extra" },
  { wheel: "left" },
  { wheel: "right" },
] as const;
const TOUCH_KINDS = ["begin", "update", "end", "cancel"] as const;

/** Finds the input of the client that has called, or throws if the console lacks the device. */
type InputOf = (sender: string) => ClientInput;

/** `size` gives the scanout's latest size. */
export function consoleObject(scanout: number, size: () => Size, clients: Clients, options: ConsoleOptions): BusObject {
  const { keyboard, tablet } = options;
  const inputFor = (device: "keyboard" | "tablet"): InputOf => (sender) => {
    if (options[device]) return clients.inputOf(sender);
    throw displayError("Unsupported", `Cannot take input: the console is view-only without a ${device}`);
  };
  return {
    [CONSOLE]: {
      methods: {
        RegisterListener: {
          in: { listener: "h" },
          run: ([socket]: [number], sender) => clients.addListener(sender, socket, scanout),
        },
        SetUIInfo: {
          in: { width_mm: "q", height_mm: "q", xoff: "i", yoff: "i", width: "u", height: "u" },
          run() {
            // QEMU gives the same error for a card that cannot be resized, and clients then scale the picture.
            throw displayError("Unsupported", "Cannot resize the monitor: a vhost-user GPU cannot tell the guest");
          },
        },
      },
      properties: () => ({
        Label: ["s", `vhost-user-gpu.${scanout}${keyboard || tablet ? "" : " (view-only)"}`],
        Head: ["u", scanout],
        Type: ["s", "Graphic"],
        Width: ["u", size().width],
        Height: ["u", size().height],
        DeviceAddress: ["s", ""],
        Interfaces: ["as", [...keyboard ? [KEYBOARD] : [], ...tablet ? [MOUSE, MULTI_TOUCH] : []]],
      }),
    },
    // These exist even without their devices. libmks shows no console that lacks the first two, and sends no input to
    // one that lacks the third.
    [KEYBOARD]: keyboardInterface(inputFor("keyboard")),
    [MOUSE]: mouseInterface(inputFor("tablet"), size),
    [MULTI_TOUCH]: touchInterface(inputFor("tablet"), size),
  };
}

function keyboardInterface(inputOf: InputOf): Interface {
  const key = (down: boolean): Method => ({
    in: { keycode: "u" },
    run([qnum]: [number], sender) {
      const input = inputOf(sender);
      const code = keyForQnum(qnum);
      if (code !== undefined) input.key(code, down);
    },
  });
  return { methods: { Press: key(true), Release: key(false) }, properties: () => ({ Modifiers: ["u", 0] }) };
}

function mouseInterface(inputOf: InputOf, size: () => Size): Interface {
  const button = (down: boolean): Method => ({
    in: { button: "u" },
    run([number]: [number], sender) {
      const input = inputOf(sender);
      const which = BUTTONS.at(number);
      if (!which) throw displayError("Invalid", `Cannot use button ${number}: the last is ${BUTTONS.length - 1}`);
      if ("button" in which) input.button(which.button, down);
      else if (down) input.scroll(which.wheel);
    },
  });
  return {
    methods: {
      Press: button(true),
      Release: button(false),
      SetAbsPosition: {
        in: { x: "u", y: "u" },
        run([x, y]: [number, number], sender) {
          const input = inputOf(sender);
          const { width, height } = size();
          if (x < width && y < height) return input.moveTo(x, y, size());
          throw displayError("Invalid", `Cannot point at ${x},${y}: the console is ${width}x${height}`);
        },
      },
      RelMotion: {
        in: { dx: "i", dy: "i" },
        run() {
          throw displayError("Invalid", "Cannot move the pointer by a distance: it is absolute");
        },
      },
    },
    properties: () => ({ IsAbsolute: ["b", true] }),
  };
}

/** The first finger moves the pointer and holds the left button. Other fingers do nothing. */
function touchInterface(inputOf: InputOf, size: () => Size): Interface {
  function run([number, slot, x, y]: [number, bigint, number, number], sender: string): void {
    const input = inputOf(sender);
    const kind = TOUCH_KINDS.at(number);
    if (!kind) throw displayError("Invalid", `Cannot take a touch of kind ${number}: there is no such kind`);
    if (Number.isNaN(x + y)) throw displayError("Invalid", `Cannot take a touch at ${x},${y}: that is not a place`);
    if (kind === "begin") input.finger ??= slot;
    if (slot !== input.finger) return;
    if (kind !== "cancel" && size().width > 0) input.moveTo(Math.floor(x), Math.floor(y), size());
    if (kind === "end" || kind === "cancel") input.finger = undefined;
    input.button("left", input.finger !== undefined);
  }
  return {
    methods: { SendEvent: { in: { kind: "u", num_slot: "t", x: "d", y: "d" }, run } },
    properties: () => ({ MaxSlots: ["i", 1] }),
  };
}
