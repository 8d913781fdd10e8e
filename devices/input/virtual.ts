/** The virtual devices alone, for a program that should not load the code for a host's devices. */
export { serveKeyboard } from "./keyboard.ts";
export { serveMouse, serveTablet } from "./pointer.ts";
