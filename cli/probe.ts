/** `vhostkit probe`: what anyone's back end offers. It shares no memory and starts no queue. */
import { hex } from "../core/errors.ts";
import { type BitNames, FEATURE_NAMES, nameBits, PROTOCOL_FEATURE_NAMES } from "../core/protocol/features.ts";
import { Frontend, RefusedError, VHOST_USER_PROTOCOL_F_CONFIG, VHOST_USER_PROTOCOL_F_MQ } from "../mod.ts";
import { VERSION } from "./common/options.ts";
import { parseChoice, UsageError } from "./frame/args.ts";
import type { Flags } from "./frame/flags.ts";
import { printLine } from "./frame/log.ts";
import type { Program } from "./frame/program.ts";
import { decodeConfig, DEVICE_KINDS, type DeviceKind } from "./probe/device_catalog.ts";

/** The most that QEMU's messages hold. */
const MAX_CONFIG_BYTES = 256;

interface Bits {
  mask: string;
  names: string[];
}

/** What `--json` prints. */
interface Report {
  features: Bits;
  protocolFeatures: Bits;
  /** `null` where the back end does not say. */
  queues: number | null;
  config: { bytes: string; fields?: Record<string, number | string> } | null;
}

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
    console.log(flags.json ? JSON.stringify(report, undefined, 2) : format(report));
  },
};

async function inspect(frontend: Frontend, kind: DeviceKind | undefined): Promise<Report> {
  const bits = (mask: bigint, names: BitNames) => ({ mask: hex(mask), names: nameBits(mask, names) });
  const size = kind ? Math.max(0, ...kind.config.map(([, offset, size]) => offset + size)) : MAX_CONFIG_BYTES;
  let config = frontend.protocolFeatures & VHOST_USER_PROTOCOL_F_CONFIG ? await readConfig(frontend, size) : undefined;
  // A back end that pads its answer with zeros does not reveal where its space ends, so this is a guess.
  if (config?.length === MAX_CONFIG_BYTES) {
    config = config.subarray(0, Math.max(1, Math.ceil((config.findLastIndex(Boolean) + 1) / 8)) * 8);
  }
  return {
    features: bits(frontend.offeredFeatures, { ...FEATURE_NAMES, ...kind?.features }),
    protocolFeatures: bits(frontend.offeredProtocolFeatures, PROTOCOL_FEATURE_NAMES),
    queues: frontend.queueCount ?? null,
    config: config ? { bytes: config.toHex(), fields: kind && decodeConfig(kind, config) } : null,
  };
}

/** Most back ends refuse to give more than they have, so this searches for the longest read that they grant. */
async function readConfig(frontend: Frontend, most: number): Promise<Uint8Array> {
  let best: Uint8Array = new Uint8Array();
  for (let size = most; size > best.length; size = Math.ceil((best.length + most) / 2)) {
    try {
      best = await frontend.readConfig(0, size);
    } catch (error) {
      if (!(error instanceof RefusedError)) throw error;
      most = size - 1;
    }
  }
  return best;
}

function format({ features, protocolFeatures, queues, config }: Report): string {
  const list = (title: string, { mask, names }: Bits) => [`${title}: ${mask}`, ...names.map((name) => `  ${name}`)];
  return [
    ...list("Features", features),
    ...list("Protocol features", protocolFeatures),
    `Queues: ${queues ?? "not reported"}`,
    `Configuration: ${config ? config.bytes || "empty" : "not offered"}`,
    ...Object.entries(config?.fields ?? {}).map(([name, value]) => `  ${name}: ${JSON.stringify(value)}`),
  ].join("\n");
}
