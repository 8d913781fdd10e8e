/** virtio 1.4, 5.7.6.9 Device Operation: controlq (3d). */
import type { Command, CommandTable } from "./command.ts";
import * as P from "./protocol.ts";
import type { Renderer } from "./renderer.ts";
import type { Resources } from "./resource.ts";
import { VirglResource } from "./virgl_resource.ts";

const MAX_NAME_BYTES = 64;
/** Mesa's streams stay well below this. */
const MAX_STREAM_BYTES = 4 * 2 ** 20;

export function commands3d(resources: Resources, renderer: Renderer): CommandTable {
  const { calls } = renderer;

  function resourceId(command: Command): number {
    resources.get(command.word(0));
    return command.word(0);
  }

  function transfer(direction: "read" | "write", command: Command): void {
    // Context 0 is the kernel's own.
    const context = command.context && renderer.context(command.context);
    (resources.get(command.word(8)) as VirglResource).transfer3d(direction, {
      context,
      rect: { x: command.word(0), y: command.word(1), width: command.word(3), height: command.word(4) },
      z: command.word(2),
      depth: command.word(5),
      offset: command.long(6),
      level: command.word(9),
      stride: command.word(10),
      layerStride: command.word(11),
    });
  }

  return {
    0x200: {
      name: "CTX_CREATE",
      words: 18,
      run(command) {
        const length = command.word(0);
        if (length > MAX_NAME_BYTES) throw P.invalid(`a name of ${length} bytes is over ${MAX_NAME_BYTES}`);
        renderer.createContext(command.context, command.bytes(2, length));
      },
    },
    0x201: { name: "CTX_DESTROY", words: 0, run: (command) => renderer.destroyContext(command.context) },
    0x202: {
      name: "CTX_ATTACH_RESOURCE",
      words: 2,
      run: (command) => calls.addToContext(renderer.context(command.context), resourceId(command)),
    },
    0x203: {
      name: "CTX_DETACH_RESOURCE",
      words: 2,
      run: (command) => calls.removeFromContext(renderer.context(command.context), resourceId(command)),
    },
    0x204: {
      name: "RESOURCE_CREATE_3D",
      words: 12,
      run(command) {
        const [id, target, format, bind, width, height, depth, arraySize, lastLevel, samples, flags] = Array.from(
          { length: 11 },
          (_, i) => command.word(i),
        );
        const shape = { target, format, bind, width, height, depth, arraySize, lastLevel, samples, flags };
        resources.add(id, (budget) => new VirglResource(calls, id, shape, budget));
      },
    },
    0x205: { name: "TRANSFER_TO_HOST_3D", words: 12, run: (command) => transfer("write", command) },
    0x206: { name: "TRANSFER_FROM_HOST_3D", words: 12, run: (command) => transfer("read", command) },
    0x207: {
      name: "SUBMIT_3D",
      words: 2,
      run(command) {
        const context = renderer.context(command.context);
        const size = command.word(0);
        if (size % 4 !== 0 || size > MAX_STREAM_BYTES) {
          throw P.invalid(`a stream of ${size} bytes is not in whole words, or is over ${MAX_STREAM_BYTES}`);
        }
        if (size > 0) renderer.submit(context, command.request.read(size));
      },
    },
  };
}
