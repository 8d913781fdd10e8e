/** virtio 1.4, 5.7.6.10 Device Operation: cursorq. */
import { inContext, type RequestHandler } from "../../mod.ts";
import { BYTES_PER_PIXEL } from "./bitmap.ts";
import { Command } from "./command.ts";
import type { Gpu } from "./commands_2d.ts";
import * as P from "./protocol.ts";
import type { Resource } from "./resource.ts";

const BODY_WORDS = 8;
const STRIDE = P.CURSOR_SIZE * BYTES_PER_PIXEL;

export function cursorQueue(gpu: Gpu, report: (error: Error) => void): RequestHandler {
  const command = new Command();
  return (request) => {
    let response = P.VIRTIO_GPU_RESP_OK_NODATA;
    try {
      command.readHeader(request);
      run(command, gpu);
    } catch (error) {
      report(inContext("Cannot run a cursor command", error));
      response = P.responseTo(error);
    }
    // Linux leaves no room for a response.
    if (request.writable >= P.HEADER_SIZE) command.respond(response);
  };
}

function run(command: Command, { resources, screen, monitors }: Gpu): void {
  const updates = command.type === P.VIRTIO_GPU_CMD_UPDATE_CURSOR;
  if (!updates && command.type !== P.VIRTIO_GPU_CMD_MOVE_CURSOR) {
    throw new P.CommandError(P.VIRTIO_GPU_RESP_ERR_UNSPEC, `0x${command.type.toString(16)} is not a cursor command`);
  }
  command.readBody(BODY_WORDS);
  const scanout = monitors.scanout(command.word(0));
  const id = command.word(4);
  let { visible = false, image } = screen.cursors[scanout] ?? {};
  if (updates) visible = id !== 0;
  if (updates && visible) image = { pixels: pixelsOf(resources.get(id)), hotX: command.word(5), hotY: command.word(6) };
  screen.setCursor(scanout, { x: command.word(1), y: command.word(2), visible, image });
}

/** A resource of another size than 64x64 is cut, or padded with clear pixels. */
function pixelsOf(resource: Resource): Uint8Array {
  const { bytes, stride } = resource.bitmap();
  const [width, height] = [resource.width, resource.height].map((size) => Math.min(size, P.CURSOR_SIZE));
  resource.refresh({ x: 0, y: 0, width, height });
  const pixels = new Uint8Array(P.CURSOR_SIZE * STRIDE);
  for (let y = 0; y < height; y++) {
    pixels.set(bytes.subarray(y * stride, y * stride + width * BYTES_PER_PIXEL), y * STRIDE);
  }
  return pixels;
}
