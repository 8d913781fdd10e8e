/** `vhostkit probe`: prints what any vhost-user back end offers. It shares no memory and starts no queue. */
import { Frontend, VHOST_USER_PROTOCOL_F_CONFIG, VHOST_USER_PROTOCOL_F_MQ } from "../mod.ts";
import { VERSION } from "./common/options.ts";
import { parseChoice, UsageError } from "./frame/args.ts";
import type { Flags } from "./frame/flags.ts";
import { printLine } from "./frame/log.ts";
import type { Program } from "./frame/program.ts";
import { DEVICE_KINDS } from "./probe/device_catalog.ts";
import { formatReport, inspect } from "./probe/report.ts";

const FLAGS = {
  "socket-path": { value: "PATH", help: "The same as SOCKET" },
  "device": { value: "NAME", help: `Decode its own bits and fields: ${Object.keys(DEVICE_KINDS).join(", ")}` },
  "json": { help: "Print JSON" },
  "timeout-ms": { value: "MS", range: [1, 2 ** 31 - 1], default: 5000, help: "How long to wait for each answer" },
  "trace": { help: "Log every vhost-user message, decoded" },
} as const satisfies Flags;

export const probe: Program<typeof FLAGS> = {
  name: "probe",
  version: VERSION,
  summary: "Prints the features, queues and configuration space of a vhost-user back end.",
  usage: ["SOCKET [FLAGS]"],
  flags: FLAGS,
  positionals: ["socket-path"],
  example: "vhostkit probe /tmp/vhost3.sock --device vsock",
  async run(flags) {
    const socketPath = flags["socket-path"];
    if (!socketPath) throw new UsageError("The path of a socket is required. See --help");
    const name = flags.device?.replace(/^blk$/, "block");
    const kind = name ? DEVICE_KINDS[parseChoice("--device", name, Object.keys(DEVICE_KINDS))] : undefined;
    using frontend = await Frontend.connect(socketPath, {
      protocolFeatures: VHOST_USER_PROTOCOL_F_MQ | VHOST_USER_PROTOCOL_F_CONFIG,
      timeoutMs: flags["timeout-ms"],
      onTrace: flags.trace ? printLine : undefined,
    }).catch((error) => {
      if (!(error instanceof Deno.errors.TimedOut)) throw error;
      throw new Error(`${error.message}. A back end serves one front end at a time: is a VM attached?`);
    });
    const report = await inspect(frontend, kind);
    console.log(flags.json ? JSON.stringify(report, undefined, 2) : formatReport(report));
  },
};
