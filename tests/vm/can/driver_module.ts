/** Builds Linux's virtio_can driver for sid's kernel, whose configuration leaves it out. */
import { buildModules } from "../harness/module_build.ts";

/** Returns the path of `virtio_can.ko`. Building needs user namespaces. */
export async function buildDriverModule(): Promise<string> {
  return (await buildModules("virtio_can", ["virtio_can"], ["drivers/net/can/virtio_can.c"]))[0];
}
