/**
 * Lets people see and use a guest: in a browser, by VNC or over D-Bus. Each server takes the `screen` of a GPU, and the
 * keyboard and tablet that its viewers drive.
 *
 * @module
 */
export type { ListenAddress } from "../../../mod.ts";
export type { Cursor, CursorImage, Frame, Rect, ScreenListener, ScreenView, Size, ViewListener } from "../mod.ts";
export { type DbusOptions, serveDbus } from "./dbus/server.ts";
export type { ConsoleOptions, ConsoleServer, InputTarget, KeyboardTarget } from "./options.ts";
export { serveVnc, type VncOptions, type VncServer } from "./vnc.ts";
export { serveWeb, type WebOptions, type WebServer } from "./web/server.ts";
