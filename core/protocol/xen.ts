/** The two fields that XEN_MMAP adds to a region (vhost-user, "Memory region description"). */
import { hex, ProtocolError } from "../errors.ts";
import type { RegionDescription } from "./payloads.ts";

/** How a back end reaches a region that belongs to a Xen domain. */
export interface XenMapping {
  /**
   * For `"foreign"`, the region's fd is /dev/xen/privcmd, and its guest address is a physical one of the domain. For
   * the two others, the fd is /dev/xen/gntdev, and the address is a grant reference times 4,096. `"grant"` is mapped as
   * a whole, and of `"grant-on-demand"` only the pages that are in use.
   */
  readonly kind: "foreign" | "grant" | "grant-on-demand";
  /** The domain that owns the memory. */
  readonly domid: number;
}

const FOREIGN = 1;
const GRANT = 2;
/** The specification says "bit 8", and rust-vmm, for which it was written, uses the value 8. Both are accepted. */
const NO_ADVANCE_MAP = 8;
const NO_ADVANCE_MAP_AS_SPECIFIED = 1 << 8;
const FLAGS = { "foreign": FOREIGN, "grant": GRANT, "grant-on-demand": GRANT | NO_ADVANCE_MAP } as const;
const KINDS = Object.keys(FLAGS) as XenMapping["kind"][];
/** From here on, an id has a special meaning, such as "the caller itself". */
const DOMID_FIRST_RESERVED = 0x7ff0;

/** Linux sets this bit in an address that holds a grant reference. It is no part of the reference. */
export const XEN_GRANT_ADDRESS_BIT = 1n << 63n;

/** What the fields of a region say, or `undefined` for a part of an ordinary file. */
export function xenMappingOf({ xenFlags = 0, domid = 0 }: RegionDescription): XenMapping | undefined {
  if (xenFlags === 0) return undefined;
  const flags = xenFlags & ~NO_ADVANCE_MAP_AS_SPECIFIED | (xenFlags & NO_ADVANCE_MAP_AS_SPECIFIED && NO_ADVANCE_MAP);
  const kind = KINDS.find((kind) => FLAGS[kind] === flags);
  if (!kind) throw new ProtocolError(`the Xen flags ${hex(xenFlags)} are not those of a foreign or a grant region`);
  if (domid >= DOMID_FIRST_RESERVED) throw new ProtocolError(`${domid} is not the id of a domain`);
  return { kind, domid };
}

/** The opposite of {@link xenMappingOf}. */
export function xenFields(xen: XenMapping | undefined): { xenFlags: number; domid: number } {
  if (!xen) return { xenFlags: 0, domid: 0 };
  if (KINDS.includes(xen.kind)) return { xenFlags: FLAGS[xen.kind], domid: xen.domid };
  throw new TypeError(`Cannot share a region of kind ${Deno.inspect(xen.kind)}: Xen has ${KINDS.join(", ")}`);
}
