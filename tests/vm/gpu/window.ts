/** A guest in QEMU's GL window, on an X server of its own whose pixels a test can read. */
import { Agent, AGENT_SCRIPT } from "../harness/agent.ts";
import { type GuestContents, writeInitramfs } from "../harness/initramfs.ts";
import { guestKernel } from "../harness/kernel.ts";
import { Apt, cached, Child, TempDir, within } from "../harness/mod.ts";
import { startXServer } from "../harness/x_server.ts";
import { type Rgb, toRgb } from "./pictures.ts";

/** The window has no frame and no menu, so the guest's picture is in the top left corner of the X server's. */
const DISPLAY = "gtk,gl=on,show-menubar=off,zoom-to-fit=off";

/** QEMU with its GTK module and Mesa. The sound servers that the module's package depends on are left out. */
export function windowRoot(): Promise<string> {
  return cached("sid-qemu-gtk", async (folder) => {
    const apt = await Apt.open("sid");
    const toolkit = await apt.dependencies("qemu-system-gui", /gtk|vte|libgl1|opengl/);
    await apt.unpack([...await apt.closure(["qemu-system-x86", "libegl1", ...toolkit]), "qemu-system-gui"], folder);
  });
}

export interface GuestWindow extends AsyncDisposable {
  /** Runs shell text in the guest, and throws unless it succeeds. */
  run(script: string): Promise<void>;
  /** What the user sees in the top left corner of the window. */
  picture(width: number, height: number): Promise<Rgb>;
}

export async function openWindow(contents: GuestContents, qemuArgs: readonly string[]): Promise<GuestWindow> {
  await using owned = new AsyncDisposableStack();
  const dir = owned.use(new TempDir());
  const [root, kernel] = [await windowRoot(), await guestKernel("sid")];
  await writeInitramfs(dir.file("initramfs"), kernel, contents, AGENT_SCRIPT);

  const x = owned.use(await startXServer());

  const libraries = `${root}/usr/lib/x86_64-linux-gnu`;
  using serial = Deno.listen({ transport: "unix", path: dir.file("agent") });
  const qemu = owned.use(
    new Child([
      ...[`${libraries}/ld-linux-x86-64.so.2`, "--library-path", libraries, `${root}/usr/bin/qemu-system-x86_64`],
      ...["-L", `${root}/usr/share/qemu`, "-L", `${root}/usr/share/seabios`],
      ...["-nodefaults", "-no-user-config", "-nic", "none", "-no-reboot", "-display", DISPLAY],
      ...["-machine", "q35,accel=tcg,memory-backend=ram", "-m", "512M"],
      ...["-object", "memory-backend-memfd,id=ram,size=512M,share=on"],
      ...["-serial", "stdio", "-serial", `unix:${dir.file("agent")}`],
      ...["-kernel", kernel.image, "-initrd", dir.file("initramfs")],
      ...["-append", "console=ttyS0 quiet panic=-1 no_timer_check vt.global_cursor_default=0"],
      ...qemuArgs,
    ], {
      name: "QEMU",
      env: {
        DISPLAY: x.display,
        GDK_BACKEND: "x11",
        // These keep GTK away from the desktop of whoever runs the test.
        DBUS_SESSION_BUS_ADDRESS: "disabled:",
        NO_AT_BRIDGE: "1",
        GSETTINGS_BACKEND: "memory",
        QEMU_MODULE_DIR: `${libraries}/qemu`,
        LIBGL_ALWAYS_SOFTWARE: "1",
        MESA_SHADER_CACHE_DISABLE: "true",
        __EGL_VENDOR_LIBRARY_DIRS: `${root}/usr/share/glvnd/egl_vendor.d`,
      },
    }),
  );
  const fail = (error: Error): never => {
    throw new Error(error.message + qemu.report());
  };
  const ended = qemu.exited.then(() => Promise.reject(new Error("QEMU has ended")));
  const agent = new Agent(owned.use(await within("QEMU", Promise.race([serial.accept(), ended])).catch(fail)));
  await within("the guest's init", agent.ready).catch(fail);

  const resources = owned.move();
  return {
    async run(script) {
      const { status, output } = await within(script, agent.start(script).result).catch(fail);
      if (status !== 0) fail(new Error(`Cannot run ${script}: ${output}`));
    },
    picture: async (width, height) => toRgb(width, height, await x.corner(width, height), [2, 1, 0]),
    [Symbol.asyncDispose]: () => resources.disposeAsync(),
  };
}
