/** virtio 1.4, 5.7.6.8 Device Operation: controlq. */
import type { Chain, Connection } from "../../mod.ts";
import { is2dFormat } from "./bitmap.ts";
import type { CommandHandlers } from "./command_table.ts";
import type { Monitors } from "./monitors.ts";
import * as P from "./protocol.ts";
import { isEmpty } from "./rect.ts";
import type { Renderer } from "./renderer.ts";
import { PlainResource, type Resources } from "./resource.ts";
import type { Screen } from "./screen.ts";
import { VirglResource } from "./virgl_resource.ts";

/** The most columns or rows that a 2D resource can have. */
const MAX_SIDE = 16384;
/** This many entries describe 256 MiB in single pages. */
const MAX_BACKING_ENTRIES = 65536;

interface Parts {
  readonly resources: Resources;
  readonly screen: Screen;
  readonly monitors: Monitors;
  readonly renderer: Renderer | undefined;
  /** Joins pieces of guest memory into one buffer. */
  bufferAt: Connection["bufferAt"];
}

export function commands2d({ resources, screen, monitors, renderer, bufferAt }: Parts): CommandHandlers {
  return {
    async VIRTIO_GPU_CMD_GET_DISPLAY_INFO() {
      const pmodes = (await monitors.modes()).map(({ enabled, ...r }) => ({ r, enabled: Number(enabled) }));
      return { type: P.VIRTIO_GPU_RESP_OK_DISPLAY_INFO, body: P.RespDisplayInfo.encode({ pmodes }) };
    },

    VIRTIO_GPU_CMD_RESOURCE_CREATE_2D({ resource_id, ...shape }) {
      resources.add(resource_id, (budget) => {
        if (!is2dFormat(shape.format)) throw P.invalidParameter(`format ${shape.format} is unknown`);
        if (isEmpty(shape) || Math.max(shape.width, shape.height) > MAX_SIDE) {
          throw P.invalidParameter(`${shape.width}x${shape.height} is not from 1x1 to ${MAX_SIDE}x${MAX_SIDE}`);
        }
        // A 3D context may draw on a 2D resource too, so with virgl the library holds those as well.
        if (renderer) return VirglResource.for2d(renderer.calls, resource_id, shape, budget);
        return new PlainResource(shape, budget);
      });
    },

    VIRTIO_GPU_CMD_RESOURCE_UNREF({ resource_id }) {
      screen.stopShowing(resources.get(resource_id));
      resources.remove(resource_id);
    },

    VIRTIO_GPU_CMD_SET_SCANOUT({ r, scanout_id, resource_id }) {
      monitors.checkScanout(scanout_id);
      if (resource_id === 0) return screen.turnOff(scanout_id);
      const resource = resources.get(resource_id);
      resource.checkRect(r);
      if (isEmpty(r)) screen.turnOff(scanout_id);
      else screen.show(scanout_id, resource, r);
    },

    VIRTIO_GPU_CMD_RESOURCE_FLUSH: ({ r, resource_id }) => screen.flush(resources.get(resource_id), r),

    VIRTIO_GPU_CMD_TRANSFER_TO_HOST_2D: ({ r, offset, resource_id }) => resources.get(resource_id).transfer(r, offset),

    VIRTIO_GPU_CMD_RESOURCE_ATTACH_BACKING({ resource_id, nr_entries }, _header, request) {
      resources.get(resource_id).attach(bufferAt(readEntries(request, nr_entries)), nr_entries);
    },

    VIRTIO_GPU_CMD_RESOURCE_DETACH_BACKING: ({ resource_id }) => resources.get(resource_id).detach(),

    VIRTIO_GPU_CMD_GET_CAPSET_INFO({ capset_index }) {
      const capset = renderer?.capsets[capset_index];
      if (!capset) throw P.invalidParameter(`there is no capset at index ${capset_index}`);
      return { type: P.VIRTIO_GPU_RESP_OK_CAPSET_INFO, body: P.RespCapsetInfo.encode(capset) };
    },

    VIRTIO_GPU_CMD_GET_CAPSET({ capset_id, capset_version }) {
      if (!renderer) throw P.invalidParameter("there are no capsets");
      return { type: P.VIRTIO_GPU_RESP_OK_CAPSET, body: renderer.readCapset(capset_id, capset_version) };
    },

    VIRTIO_GPU_CMD_GET_EDID({ scanout }) {
      monitors.checkScanout(scanout);
      return monitors.edid(scanout).then((edid) => ({
        type: P.VIRTIO_GPU_RESP_OK_EDID,
        body: P.RespEdid.encode({ size: edid.length, edid }),
      }));
    },
  };
}

function readEntries(request: Chain, count: number): { address: bigint; length: number }[] {
  if (count > MAX_BACKING_ENTRIES) {
    throw P.invalidParameter(`${count} entries are over the limit of ${MAX_BACKING_ENTRIES}`);
  }
  const { buffer } = request.read(count * P.MemEntry.size);
  const view = new DataView(buffer);
  const spans = Array.from({ length: count }, (_, i) => {
    const { addr, length } = P.MemEntry.read(view, i * P.MemEntry.size);
    return { address: addr, length };
  });
  buffer.transfer(0);
  return spans;
}
