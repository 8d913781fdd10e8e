import {
  checkRange,
  errorReporter,
  serve,
  type Server,
  type SocketOptions,
  VIRTIO_F_ACCESS_PLATFORM,
} from "../../mod.ts";
import { toRgba } from "./bitmap.ts";
import { createGpu, type GpuSetup } from "./device.ts";
import { MAX_MODE_SIZE } from "./edid.ts";
import { DEFAULT_SIZE } from "./monitors.ts";
import { encodePng } from "./png.ts";
import { VIRTIO_GPU_MAX_SCANOUTS } from "./protocol.ts";
import { describeRect, fits, type Rect, type Size, whole } from "./rect.ts";
import { Renderer, type VirglOptions } from "./renderer.ts";
import { LatestScreen, type ScreenView } from "./screen_view.ts";

/** Options of {@link serveGpu}. */
export interface GpuOptions extends SocketOptions {
  /**
   * Offer 3D, through libvirglrenderer. That hands the guest's commands to native code. A process can do this for one
   * socket at a time.
   * @default false
   */
  virgl?: boolean | VirglOptions;
  /** How many scanouts the guest may use, up to 16. By default one, or as many as the front end's display has. */
  scanouts?: number;
  /**
   * The size that each monitor prefers, unless a display says otherwise.
   * @default { width: 1280, height: 800 }
   */
  size?: Size;
  /**
   * How much memory the guest's resources may take. The default grows with the monitors, from 256 MiB to 4 GiB, or with
   * virgl from 2 GiB to 8 GiB.
   */
  maxMemoryBytes?: number;
  /**
   * Send nothing to the front end's display. Scripts still see the screen.
   * @default false
   */
  headless?: boolean;
  /** Called when a scanout has a new size. The size is `undefined` if the scanout has been turned off. */
  onResize?(scanout: number, size: Size | undefined): void;
  /** Called when the guest has shown new pixels in this part of a scanout. */
  onDamage?(scanout: number, rect: Rect): void;
}

/** Pixels, laid out as in `ImageData`. */
export interface Picture extends Size {
  /** Row by row, each pixel as red, green, blue and an alpha of 255. */
  readonly data: Uint8ClampedArray<ArrayBuffer>;
}

/** A GPU whose screen a script can read. The last picture stays until the next front end connects. */
export interface GpuServer extends Server {
  /** The screen, for `serveVnc`, `serveWeb`, `serveDbus` or a viewer of your own. */
  readonly screen: ScreenView;
  /** A copy of a scanout or of a part of it, without the cursor. It is `undefined` while the scanout is off. */
  rgba(scanout?: number, rect?: Rect): Picture | undefined;
  /** The same as a PNG file. The picture is taken at once. */
  png(scanout?: number, rect?: Rect): Promise<Uint8Array<ArrayBuffer> | undefined>;
}

/**
 * Serves a GPU. Throws if an option is wrong, virgl cannot start, or the socket cannot be set up.
 *
 * @example
 * ```ts
 * import assert from "node:assert/strict";
 * import { serveGpu } from "@vhostkit/vhostkit/gpu";
 *
 * await using gpu = serveGpu({ socketPath: `/tmp/${crypto.randomUUID()}.sock` });
 * assert.equal(await gpu.png(), undefined); // No guest has turned the screen on.
 * ```
 */
export function serveGpu(options: GpuOptions): GpuServer {
  const { virgl, scanouts, size = DEFAULT_SIZE, maxMemoryBytes, headless = false, onTrace, onResize, onDamage } =
    options;
  if (scanouts !== undefined) checkRange("scanouts", scanouts, 1, VIRTIO_GPU_MAX_SCANOUTS);
  checkRange("width", size.width, 1, MAX_MODE_SIZE);
  checkRange("height", size.height, 1, MAX_MODE_SIZE);
  if (maxMemoryBytes !== undefined) checkRange("maxMemoryBytes", maxMemoryBytes, 1, Number.MAX_SAFE_INTEGER);
  if ((options.enableFeatures ?? 0n) & VIRTIO_F_ACCESS_PLATFORM) {
    throw new TypeError("Cannot serve a GPU behind an IOMMU: its backing pages are not translated");
  }
  const report = errorReporter(options.onError);

  using stack = new DisposableStack();
  const view = new LatestScreen(scanouts ?? 1, report);
  view.watch({
    resized(id) {
      const frame = view.frame(id);
      return onResize?.(id, frame && { width: frame.width, height: frame.height });
    },
    damaged: onDamage,
  });
  const setup: GpuSetup = {
    renderer: virgl ? stack.use(new Renderer(virgl === true ? {} : virgl, report)) : undefined,
    ...{ scanouts, size: { width: size.width, height: size.height }, maxMemoryBytes, headless, onTrace, view, report },
  };
  const server = serve({
    ...options,
    resources: stack.move(),
    // Resources do not travel with a guest.
    migratable: false,
    device: (connection) => createGpu(connection, setup),
  });

  function rgba(id = 0, part?: Rect): Picture | undefined {
    const frame = view.frame(checkRange("scanout", id, 0, VIRTIO_GPU_MAX_SCANOUTS - 1));
    if (!frame) return undefined;
    const { x, y, width, height } = part ??= whole(frame);
    if (![x, y, width, height].every(Number.isInteger) || !fits(part, frame) || width * height === 0) {
      throw new RangeError(`Cannot copy ${describeRect(part)} of a scanout of ${frame.width}x${frame.height}`);
    }
    return { width, height, data: toRgba(frame, part) };
  }

  return {
    ...server,
    screen: view,
    rgba,
    async png(id, part) {
      const picture = rgba(id, part);
      if (!picture) return undefined;
      const file = encodePng(picture, picture.data);
      picture.data.buffer.transfer(0);
      return await file;
    },
  };
}
