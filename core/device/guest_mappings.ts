import type { GuestMappings } from "./device.ts";

/**
 * A connection's `mappings`. A device may take them while it is being created, before the transport has its own, so each
 * call looks for those anew. A transport that has none makes the calls reject.
 */
export function forwardMappings(find: () => GuestMappings | undefined): GuestMappings {
  const target = () => {
    const mappings = find();
    if (!mappings) throw new Deno.errors.NotSupported("Cannot change a mapping: there is no front end to ask");
    return mappings;
  };
  return {
    mapShared: async (mapping) => await target().mapShared(mapping),
    unmapShared: async (range) => await target().unmapShared(range),
    setHostNotifier: async (queueIndex, page) => await target().setHostNotifier(queueIndex, page),
  };
}
