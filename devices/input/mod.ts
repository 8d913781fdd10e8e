/**
 * A virtio input device: one of the host's evdev devices, or a keyboard, mouse, tablet or anything else that a script drives.
 *
 * @module
 */
export type { FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export type { VirtualInputOptions } from "./actions.ts";
export type { InputAxis, InputDescription } from "./description.ts";
export { type EvdevOptions, serveEvdev } from "./evdev.ts";
export type { InputEvent } from "./events.ts";
export { type Keyboard, type KeyboardOptions, serveKeyboard } from "./keyboard.ts";
export { type Pointer, type PointerButton, serveMouse, serveTablet } from "./pointer.ts";
export { type InputOptions, type InputServer, serveInput } from "./server.ts";
