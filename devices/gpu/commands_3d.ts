/** virtio 1.4, 5.7.6.9 Device Operation: controlq (3d). */
import type { CommandHandlers } from "./command_table.ts";
import * as P from "./protocol.ts";
import type { Renderer } from "./renderer.ts";
import type { Resources } from "./resource.ts";
import { type Direction, type Transfer3d, VirglResource } from "./virgl_resource.ts";

export function commands3d(resources: Resources, renderer: Renderer): CommandHandlers {
  const { calls } = renderer;

  function transfer(direction: Direction, ctx_id: number, fields: Transfer3d): void {
    // The guest's kernel uses context 0 without creating it.
    if (ctx_id !== 0) renderer.checkContext(ctx_id);
    (resources.get(fields.resource_id) as VirglResource).transfer3d(direction, ctx_id, fields);
  }

  /** Throws unless both exist. The library would ignore an unknown id without saying so. */
  function checkIds(ctx_id: number, resource_id: number): void {
    renderer.checkContext(ctx_id);
    resources.get(resource_id);
  }

  return {
    VIRTIO_GPU_CMD_CTX_CREATE({ nlen, debug_name }, { ctx_id }) {
      if (nlen > P.MAX_NAME_BYTES) throw P.invalidParameter(`a name of ${nlen} bytes is over ${P.MAX_NAME_BYTES}`);
      renderer.createContext(ctx_id, debug_name.subarray(0, nlen));
    },

    VIRTIO_GPU_CMD_CTX_DESTROY: (_, { ctx_id }) => renderer.destroyContext(ctx_id),

    VIRTIO_GPU_CMD_CTX_ATTACH_RESOURCE({ resource_id }, { ctx_id }) {
      checkIds(ctx_id, resource_id);
      calls.addToContext(ctx_id, resource_id);
    },

    VIRTIO_GPU_CMD_CTX_DETACH_RESOURCE({ resource_id }, { ctx_id }) {
      checkIds(ctx_id, resource_id);
      calls.removeFromContext(ctx_id, resource_id);
    },

    VIRTIO_GPU_CMD_RESOURCE_CREATE_3D({ resource_id, padding: _, ...shape }) {
      resources.add(resource_id, (budget) => new VirglResource(calls, resource_id, shape, budget));
    },

    VIRTIO_GPU_CMD_TRANSFER_TO_HOST_3D: (fields, { ctx_id }) => transfer("toHost", ctx_id, fields),

    VIRTIO_GPU_CMD_TRANSFER_FROM_HOST_3D: (fields, { ctx_id }) => transfer("fromHost", ctx_id, fields),

    VIRTIO_GPU_CMD_SUBMIT_3D: ({ size }, { ctx_id }, request) => renderer.submit(ctx_id, request, size),
  };
}
