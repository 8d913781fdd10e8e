/** QEMU's own `-display dbus`. No guest runs: the test programs a VGA card through QEMU's qtest protocol. */
import { Apt, cached, Child, debianProgram, type Stack, TempDir, within, writeAll } from "../harness/mod.ts";
import { lines, received } from "../harness/streams.ts";
import type { Picture } from "./dbus_client.ts";

const [FRAME_BUFFER, REGISTERS] = [0xe0000000, 0xf0000000];
/** The configuration space of the card, which is device 2 on the PCI bus. */
const PCI_CONFIG = 0x80000000 + (2 << 11);
/** QEMU's docs/specs/standard-vga.rst: the Bochs registers are 16 bits each, from this offset. */
const DISPI = REGISTERS + 0x500;
const VGA_ATTRIBUTE = REGISTERS + 0x400;
const UNBLANK = 0x20;
const [XRES, YRES, BPP, ENABLE] = [1, 2, 3, 4];

/** Sid has the D-Bus display in a package of its own, which works only with the very same build of QEMU. */
export async function fetchQemu(stack: Stack): Promise<{ root: string; argv: string[] }> {
  if (stack === "stable") return await debianProgram(stack, "qemu-system-x86_64");
  const root = await cached("sid-qemu-with-dbus", async (folder) => {
    const apt = await Apt.open(stack);
    const packages = await apt.closure(["qemu-system-x86", "qemu-system-modules-opengl"]);
    // Nothing is rendered, and Mesa's drivers are larger than all the rest.
    await apt.unpack(packages.filter((name) => !/^(mesa-libgallium|libllvm|libz3)/.test(name)), folder);
  });
  const libraries = `${root}/usr/lib/x86_64-linux-gnu`;
  const loader = [`${libraries}/ld-linux-x86-64.so.2`, "--library-path", libraries];
  return { root, argv: ["env", `QEMU_MODULE_DIR=${libraries}/qemu`, ...loader, `${root}/usr/bin/qemu-system-x86_64`] };
}

export async function startQemuDisplay(stack: Stack, address: string, name: string, uuid: string) {
  const { root, argv } = await fetchQemu(stack);
  await using owned = new AsyncDisposableStack();
  const dir = owned.use(new TempDir());
  using listener = Deno.listen({ transport: "unix", path: dir.file("qtest") });
  const qemu = owned.use(
    new Child([
      ...argv,
      ...["-L", `${root}/usr/share/qemu`, "-L", `${root}/usr/share/seabios`, "-nodefaults", "-no-user-config", "-S"],
      // Without a PS/2 mouse, the tablet makes the pointer absolute even though it has no driver.
      ...["-machine", "q35,accel=tcg,i8042=off", "-m", "32", "-name", name, "-uuid", uuid],
      ...["-device", "VGA,addr=2,romfile=", "-device", "virtio-tablet-pci", "-device", "virtio-keyboard-pci"],
      ...["-qtest", `unix:${dir.file("qtest")}`, "-qtest-log", "none", "-display", `dbus,addr=${address}`],
    ], { name: "QEMU" }),
  );
  const socket = await within("QEMU to connect", Promise.race([listener.accept(), qemu.exited.then(() => null)]));
  if (!socket) throw new Error(`Cannot start QEMU${qemu.report()}`);
  const answers = lines(received(owned.use(socket)));

  async function run(...words: (string | number)[]): Promise<void> {
    await writeAll(socket!, `${words.join(" ")}\n`);
    const { value } = await within("QEMU to answer", answers.next());
    if (value !== "OK") throw new Error(`QEMU answered ${words[0]} with ${value}${qemu.report()}`);
  }

  // Two BARs, and then the command register's bit that turns them on.
  for (const [register, value] of [[0x10, FRAME_BUFFER], [0x18, REGISTERS], [0x04, 2]]) {
    await run("outl", 0xcf8, PCI_CONFIG + register);
    await run("outl", 0xcfc, value);
  }

  await run("writeb", VGA_ATTRIBUTE, UNBLANK);

  async function draw({ width, pixels }: Picture, [x, y, columns, rows]: number[]): Promise<void> {
    for (let row = y; row < y + rows; row++) {
      const start = row * width + x;
      const bytes = new Uint8Array(pixels.buffer, 4 * start, 4 * columns).filter((_, i) => i % 4 !== 3);
      await run("b64write", FRAME_BUFFER + 3 * start, bytes.length, bytes.toBase64());
    }
  }

  /** At 24 bits to a pixel QEMU converts the picture, into memory that it can share with a listener. */
  async function show(picture: Picture): Promise<void> {
    const { width, height } = picture;
    for (const [register, value] of [[ENABLE, 0], [XRES, width], [YRES, height], [BPP, 24], [ENABLE, 1]]) {
      await run("writew", DISPI + 2 * register, value);
    }
    await draw(picture, [0, 0, width, height]);
  }

  const resources = owned.move();
  return { show, draw, [Symbol.asyncDispose]: () => resources.disposeAsync() };
}
