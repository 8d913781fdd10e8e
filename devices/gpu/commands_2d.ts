/** virtio 1.4, 5.7.6.8 Device Operation: controlq. */
import type { Connection, Span } from "../../mod.ts";
import { isPlainFormat } from "./bitmap.ts";
import type { Command, CommandTable, Response } from "./command.ts";
import type { Monitors } from "./monitors.ts";
import * as P from "./protocol.ts";
import { isEmpty } from "./rect.ts";
import type { Renderer } from "./renderer.ts";
import { PlainResource, type Resources } from "./resource.ts";
import type { Screen } from "./screen.ts";
import { flatShape, VirglResource } from "./virgl_resource.ts";

/** The most columns or rows of a 2D resource. */
const MAX_SIDE = 16384;
/** Enough for 256 MiB in single pages. */
const MAX_BACKING_ENTRIES = 65536;
const ENTRY_SIZE = 16;

/** What commands act on. */
export interface Gpu {
  readonly connection: Connection;
  readonly resources: Resources;
  readonly screen: Screen;
  readonly monitors: Monitors;
  readonly renderer: Renderer | undefined;
}

export function commands2d({ connection, resources, screen, monitors, renderer }: Gpu): CommandTable {
  return {
    0x100: { name: "GET_DISPLAY_INFO", words: 0, run: () => displayInfo(monitors) },
    0x101: {
      name: "RESOURCE_CREATE_2D",
      words: 4,
      run(command) {
        const id = command.word(0);
        const shape = { format: command.word(1), width: command.word(2), height: command.word(3) };
        resources.add(id, (budget) => {
          if (!isPlainFormat(shape.format)) throw P.invalid(`format ${shape.format} is unknown`);
          if (isEmpty(shape) || Math.max(shape.width, shape.height) > MAX_SIDE) {
            throw P.invalid(`${shape.width}x${shape.height} is not from 1x1 to ${MAX_SIDE}x${MAX_SIDE}`);
          }
          if (!renderer) return new PlainResource(shape, budget);
          return new VirglResource(renderer.calls, id, flatShape(shape), budget);
        });
      },
    },
    0x102: {
      name: "RESOURCE_UNREF",
      words: 2,
      run(command) {
        screen.forget(resources.get(command.word(0)));
        resources.remove(command.word(0));
      },
    },
    0x103: {
      name: "SET_SCANOUT",
      words: 6,
      run(command) {
        const scanout = monitors.scanout(command.word(4));
        if (command.word(5) === 0) return screen.turnOff(scanout);
        const [resource, rect] = [resources.get(command.word(5)), command.rect()];
        resource.checkRect(rect);
        if (isEmpty(rect)) screen.turnOff(scanout);
        else screen.show(scanout, resource, rect);
      },
    },
    0x104: {
      name: "RESOURCE_FLUSH",
      words: 6,
      run: (command) => screen.flush(resources.get(command.word(4)), command.rect()),
    },
    0x105: {
      name: "TRANSFER_TO_HOST_2D",
      words: 8,
      run: (command) => resources.get(command.word(6)).transfer(command.rect(), command.long(4)),
    },
    0x106: {
      name: "RESOURCE_ATTACH_BACKING",
      words: 2,
      run(command) {
        const resource = resources.get(command.word(0));
        const entries = readEntries(command);
        resource.attach(connection.bufferAt(entries), entries.length);
      },
    },
    0x107: { name: "RESOURCE_DETACH_BACKING", words: 2, run: (command) => resources.get(command.word(0)).detach() },
    0x108: {
      name: "GET_CAPSET_INFO",
      words: 2,
      run(command) {
        const capset = renderer?.capsets[command.word(0)];
        if (!capset) throw P.invalid(`there is no capset at index ${command.word(0)}`);
        const body = Uint32Array.of(capset.id, capset.maxVersion, capset.size, 0);
        return { type: P.VIRTIO_GPU_RESP_OK_CAPSET_INFO, body };
      },
    },
    0x109: {
      name: "GET_CAPSET",
      words: 2,
      run(command) {
        if (!renderer) throw P.invalid("there are no capsets");
        return { type: P.VIRTIO_GPU_RESP_OK_CAPSET, body: renderer.readCapset(command.word(0), command.word(1)) };
      },
    },
    0x10a: { name: "GET_EDID", words: 2, run: (command) => edid(monitors, monitors.scanout(command.word(0))) },
  };
}

async function displayInfo(monitors: Monitors): Promise<Response> {
  const body = new Uint32Array(P.MODE_WORDS * P.VIRTIO_GPU_MAX_SCANOUTS);
  for (const [id, { x, y, width, height, enabled }] of (await monitors.modes()).entries()) {
    body.set([x, y, width, height, Number(enabled)], P.MODE_WORDS * id);
  }
  return { type: P.VIRTIO_GPU_RESP_OK_DISPLAY_INFO, body };
}

async function edid(monitors: Monitors, scanout: number): Promise<Response> {
  const bytes = await monitors.edid(scanout);
  const body = new Uint8Array(8 + P.MAX_EDID_BYTES);
  new DataView(body.buffer).setUint32(0, bytes.length, true);
  body.set(bytes, 8);
  return { type: P.VIRTIO_GPU_RESP_OK_EDID, body };
}

function readEntries(command: Command): Span[] {
  const length = command.word(1);
  if (length > MAX_BACKING_ENTRIES) throw P.invalid(`${length} entries are over the limit of ${MAX_BACKING_ENTRIES}`);
  const words = new Uint32Array(command.request.read(length * ENTRY_SIZE).buffer);
  return Array.from({ length }, (_, i) => ({
    address: words[4 * i] + words[4 * i + 1] * 2 ** 32,
    length: words[4 * i + 2],
  }));
}
