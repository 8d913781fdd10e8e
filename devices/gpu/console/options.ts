/** What the three kinds of console server have in common. */
import { checkType } from "../../../mod.ts";
import type { ScreenView } from "../screen_view.ts";

/** An input device that viewers drive. `serveKeyboard` and `serveTablet` each return one. */
export interface InputTarget {
  /** Sends Linux input events as one report, and resolves when the guest has them. */
  send(events: readonly { readonly type: number; readonly code: number; readonly value: number }[]): Promise<void>;
}

/** A keyboard that viewers drive. */
export interface KeyboardTarget extends InputTarget {
  /** The keystrokes that type a character in the guest's layout. Each is a list of key codes, with the modifiers first. */
  keystrokesFor(character: string): readonly (readonly number[])[] | undefined;
}

/** What a console shows and drives. With neither `keyboard` nor `tablet` it is view-only. */
export interface ConsoleOptions {
  /** The `screen` of a `GpuServer`. */
  screen: ScreenView;
  /** Gets the viewers' keys. */
  keyboard?: KeyboardTarget;
  /** Gets the viewers' pointers. Its axes run from 0 to 32767. */
  tablet?: InputTarget;
  /** A viewer has been let in. `name` says which, for a log. */
  onConnect?(name: string): void;
  /** That viewer has gone. */
  onDisconnect?(name: string): void;
  /** Something went wrong that the console survives, such as a viewer that was refused or broke the protocol. */
  onError?(error: Error): void;
}

/** A running console. */
export interface ConsoleServer extends AsyncDisposable {
  /** Stops listening, and disconnects every viewer. It is safe to repeat. */
  shutdown(): Promise<void>;
}

/** Throws a `TypeError` that names the option which is wrong. `action` is such as "serve VNC". */
export function checkConsoleOptions(action: string, { screen, keyboard, tablet }: ConsoleOptions): void {
  checkType(action, "screen", screen, typeof screen?.frame === "function", "the screen of a GPU");
  const isKeyboard = !keyboard || typeof keyboard.keystrokesFor === "function";
  checkType(action, "keyboard", keyboard, isKeyboard, "a keyboard, as serveKeyboard returns it");
  checkType(action, "tablet", tablet, !tablet || typeof tablet.send === "function", "a tablet");
}
