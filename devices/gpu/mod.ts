/**
 * A virtio GPU with 2D and 3D, whose screen a script can see. Also the display channel, for a GPU device of your own.
 *
 * @module
 */
export type { Fd, FeatureOptions, Server, SocketOptions } from "../../mod.ts";
export type { Frame } from "./bitmap.ts";
export {
  type CursorImage,
  DisplayChannel,
  type DisplayChannelOptions,
  type DisplayMode,
  type Dmabuf,
} from "./display_channel.ts";
export type { Rect, Size } from "./rect.ts";
export type { VirglOptions } from "./renderer.ts";
export type { Cursor, ScreenListener } from "./screen.ts";
export type { ScreenView, ViewListener } from "./screen_view.ts";
export { type GpuOptions, type GpuServer, type Picture, serveGpu } from "./server.ts";
