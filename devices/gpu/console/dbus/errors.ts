import { CallError } from "./objects.ts";

/** One of the errors that QEMU's display answers with. */
export function displayError(name: "Failed" | "Invalid" | "Unsupported", message: string): CallError {
  return new CallError(`org.qemu.Display1.Error.${name}`, message);
}
