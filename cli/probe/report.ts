/** What `vhostkit probe` reads from a back end, and how it prints that. */
import { hex } from "../../core/errors.ts";
import { type BitNames, FEATURE_NAMES, nameBits, PROTOCOL_FEATURE_NAMES } from "../../core/protocol/features.ts";
import { type Frontend, RefusedError, VHOST_USER_PROTOCOL_F_CONFIG } from "../../mod.ts";
import { decodeConfig, type DeviceKind } from "./device_catalog.ts";

/** The longest configuration space that fits in one of QEMU's messages. */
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

export async function inspect(frontend: Frontend, kind: DeviceKind | undefined): Promise<Report> {
  const bits = (mask: bigint, names: BitNames) => ({ mask: hex(mask), names: nameBits(mask, names) });
  const size = kind?.config.size ?? MAX_CONFIG_BYTES;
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
async function readConfig(frontend: Frontend, maxSize: number): Promise<Uint8Array> {
  let best: Uint8Array = new Uint8Array();
  for (let size = maxSize; size > best.length; size = Math.ceil((best.length + maxSize) / 2)) {
    try {
      best = await frontend.readConfig(0, size);
    } catch (error) {
      if (!(error instanceof RefusedError)) throw error;
      maxSize = size - 1;
    }
  }
  return best;
}

export function formatReport({ features, protocolFeatures, queues, config }: Report): string {
  const list = (title: string, { mask, names }: Bits) => [`${title}: ${mask}`, ...names.map((name) => `  ${name}`)];
  return [
    ...list("Features", features),
    ...list("Protocol features", protocolFeatures),
    `Queues: ${queues ?? "not reported"}`,
    `Configuration: ${config ? config.bytes || "empty" : "not offered"}`,
    ...Object.entries(config?.fields ?? {}).map(([name, value]) => `  ${name}: ${JSON.stringify(value)}`),
  ].join("\n");
}
