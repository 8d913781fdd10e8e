/** Pairs each control command's handler with the structure that protocol.ts declares for it. */
import type { Chain, Field, ValueOf } from "../../mod.ts";
import type { CommandHeader } from "./command_header.ts";
import { CONTROL_COMMANDS } from "./protocol.ts";

/** A response that has more than a header. The control queue frees `body` once it has written it. */
export interface Response {
  readonly type: number;
  readonly body: Uint8Array<ArrayBuffer>;
}

/**
 * Runs one command, or throws to refuse it. Returning nothing means `VIRTIO_GPU_RESP_OK_NODATA`. Any data that follows
 * the command's fields is left to read from `request`.
 */
type Handler<Body> = (body: Body, header: CommandHeader, request: Chain) => Response | Promise<Response> | void;

type Commands = typeof CONTROL_COMMANDS;

export type CommandHandlers = { readonly [Name in keyof Commands]?: Handler<ValueOf<Commands[Name]["body"]>> };

interface Command {
  /** The name that errors use, which has no `VIRTIO_GPU_CMD_` in front. */
  readonly name: string;
  readonly body: Field<unknown, never>;
  readonly run: Handler<unknown>;
}

/** The commands on offer, by the `type` in their header. */
export type CommandTable = ReadonlyMap<number, Command>;

export function commandTable(handlers: CommandHandlers): CommandTable {
  const table = new Map<number, Command>();
  for (const [name, run] of Object.entries(handlers)) {
    const { type, body } = CONTROL_COMMANDS[name as keyof Commands];
    table.set(type, { name: name.replace("VIRTIO_GPU_CMD_", ""), body, run: run as Handler<unknown> });
  }
  return table;
}
