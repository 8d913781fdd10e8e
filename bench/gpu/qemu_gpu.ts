/** QEMU's own virtio-gpu with no guest. The benchmark drives its virtio-mmio registers through QEMU's qtest protocol. */
import { Allocator } from "../../core/frontend/allocator.ts";
import { RingQueue } from "../../core/frontend/driver_queue.ts";
import { type Driver, SharedMemory, VIRTIO_F_VERSION_1 } from "../../mod.ts";
import { Child, debianProgram, type TempDir, within, writeAll } from "../../tests/vm/harness/mod.ts";
import { lines, received } from "../../tests/vm/harness/streams.ts";

const MEMORY_MIB = 128;
/** The first virtio-mmio transport of the machine `microvm`. */
const MMIO_BASE = 0xfeb00000;
/** The firmware's ROM hides part of the first mebibyte. */
const LOW_MEMORY_BYTES = 2 ** 20;
const QUEUE_SIZE = 64;
/** virtio 1.4, 4.2.2 MMIO Device Register Layout. */
const Register = {
  DriverFeatures: 0x20,
  DriverFeaturesSel: 0x24,
  QueueSize: 0x38,
  QueueReady: 0x44,
  QueueNotify: 0x50,
  Status: 0x70,
  QueueDescLow: 0x80,
  QueueDriverLow: 0x90,
  QueueDeviceLow: 0xa0,
};
const FEATURES_OK = 11;
const DRIVER_OK = 15;

/** Starts QEMU with its VNC server on `vncPath`. Returns the process, and as much of a driver as a GPU's guest needs. */
export async function startQemuGpu(
  owned: AsyncDisposableStack,
  dir: TempDir,
  vncPath: string,
): Promise<{ qemu: Child; driver: Pick<Driver, "queues" | "allocate"> }> {
  const { root, argv } = await debianProgram("sid", "qemu-system-x86_64");
  const memory = owned.use(new SharedMemory(MEMORY_MIB * 2 ** 20));
  const ram = `memory-backend-file,id=ram,size=${MEMORY_MIB}M,share=on,mem-path=/proc/${Deno.pid}/fd/${memory.fd}`;
  using listener = Deno.listen({ transport: "unix", path: dir.file("qtest") });
  const qemu = owned.use(
    new Child([
      ...[...argv, "-L", `${root}/usr/share/qemu`, "-L", `${root}/usr/share/seabios`, "-nodefaults", "-no-user-config"],
      ...["-machine", "microvm,accel=qtest,memory-backend=ram", "-m", `${MEMORY_MIB}`, "-object", ram],
      ...["-global", "virtio-mmio.force-legacy=false", "-device", "virtio-gpu-device,bus=virtio-mmio-bus.0"],
      ...["-qtest", `unix:${dir.file("qtest")}`, "-qtest-log", "none", "-display", "none", "-vnc", `unix:${vncPath}`],
    ], { name: "QEMU's virtio-gpu and VNC" }),
  );
  const socket = await within("QEMU to connect", Promise.race([listener.accept(), qemu.exited.then(() => null)]));
  if (!socket) throw new Error(`Cannot start QEMU${qemu.report()}`);
  const answers = lines(received(owned.use(socket)));
  async function write(register: keyof typeof Register, value: number): Promise<void> {
    await writeAll(socket!, `writel ${MMIO_BASE + Register[register]} ${value}\n`);
    if ((await answers.next()).value !== "OK") throw new Error(`Cannot write ${register}${qemu.report()}`);
  }

  const allocator = new Allocator(memory);
  allocator.allocate(LOW_MEMORY_BYTES);
  const queue = new RingQueue(allocator, QUEUE_SIZE, VIRTIO_F_VERSION_1);
  await write("DriverFeaturesSel", 1);
  await write("DriverFeatures", Number(VIRTIO_F_VERSION_1 >> 32n));
  await write("Status", FEATURES_OK);
  await write("QueueSize", QUEUE_SIZE);
  await write("QueueDescLow", queue.parts.descriptors.address);
  await write("QueueDriverLow", queue.parts.driver.address);
  await write("QueueDeviceLow", queue.parts.device.address);
  await write("QueueReady", 1);
  await write("Status", DRIVER_OK);

  // No interrupt reaches this process, so the used ring is polled until the request is complete.
  queue.notify = () => write("QueueNotify", 0);
  const request = queue.request.bind(queue);
  queue.request = async (...buffers) => {
    let done = false;
    const response = request(...buffers).finally(() => done = true);
    for (; !done; queue.processUsed()) await new Promise((resolve) => setImmediate(resolve));
    return await response;
  };
  return { qemu, driver: { queues: [queue], allocate: (length) => allocator.allocate(length) } };
}
