/** virtio 1.4, 5.7.6.10 Device Operation: cursorq. */
import { type Chain, inContext, type RequestHandler } from "../../mod.ts";
import { BYTES_PER_PIXEL } from "./bitmap.ts";
import { CommandHeader } from "./command_header.ts";
import type { Monitors } from "./monitors.ts";
import * as P from "./protocol.ts";
import type { Resource, Resources } from "./resource.ts";
import type { Screen } from "./screen.ts";

const CURSOR_STRIDE = P.CURSOR_SIZE * BYTES_PER_PIXEL;

interface Parts {
  readonly resources: Pick<Resources, "get">;
  readonly screen: Pick<Screen, "cursors" | "setCursor">;
  readonly monitors: Pick<Monitors, "checkScanout">;
  report(error: Error): void;
}

export function cursorQueue({ resources, screen, monitors, report }: Parts): RequestHandler {
  const header = new CommandHeader();

  function run(type: number, request: Chain): void {
    if (type !== P.VIRTIO_GPU_CMD_UPDATE_CURSOR && type !== P.VIRTIO_GPU_CMD_MOVE_CURSOR) {
      throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, `0x${type.toString(16)} is not a cursor command`);
    }
    const { pos: { scanout_id, x, y }, resource_id, hot_x, hot_y } = request.readStruct(P.UpdateCursor);
    monitors.checkScanout(scanout_id);
    let { visible = false, image } = screen.cursors[scanout_id] ?? {};
    if (type === P.VIRTIO_GPU_CMD_UPDATE_CURSOR) {
      visible = resource_id !== 0;
      if (visible) image = { pixels: copyPixels(resources.get(resource_id)), hotX: hot_x, hotY: hot_y };
    }
    screen.setCursor(scanout_id, { x, y, visible, image });
  }

  return (request) => {
    let response = P.VIRTIO_GPU_RESP_OK_NODATA;
    try {
      header.readFrom(request);
      run(header.type, request);
    } catch (error) {
      report(inContext("Cannot run a cursor command", error));
      response = P.responseTo(error);
    }
    // Linux leaves no room for a response.
    if (request.writable >= P.CtrlHdr.size) header.respond(request, response);
  };
}

/** A resource that is not 64x64 is cropped, or padded with transparent pixels. */
function copyPixels(resource: Resource): Uint8Array {
  const { bytes, stride } = resource.bitmap();
  const [width, height] = [resource.width, resource.height].map((size) => Math.min(size, P.CURSOR_SIZE));
  resource.readBack({ x: 0, y: 0, width, height });
  const pixels = new Uint8Array(P.CURSOR_SIZE * CURSOR_STRIDE);
  for (let y = 0; y < height; y++) {
    pixels.set(bytes.subarray(y * stride, y * stride + width * BYTES_PER_PIXEL), y * CURSOR_STRIDE);
  }
  return pixels;
}
