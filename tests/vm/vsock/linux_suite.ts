/** Builds Linux's own test program for vsock, from the source of sid's kernel. */
import { Apt, cached, execute } from "../harness/mod.ts";

const BUILD_TIMEOUT_MS = 10 * 60_000;

/** Returns the path of `vsock_test`, which must run only in a guest. Building needs gcc, make and static libc. */
export async function buildVsockTest(): Promise<string> {
  const folder = await cached("sid-vsock_test", async (folder) => {
    const source = `${folder}/source`;
    await Deno.mkdir(source);
    const apt = await Apt.open("sid");
    await apt.unpack(await apt.dependencies("linux-source", /^linux-source-/), source);
    const archive = [...Deno.readDirSync(`${source}/usr/src`)].find(({ name }) => /^linux-source-.*\.tar/.test(name))!;

    const options = { cwd: source, timeoutMs: BUILD_TIMEOUT_MS };
    const wanted = ["*/tools/testing/vsock/*", "*/tools/include/*"];
    await execute(["tar", "--strip-components=1", "-xf", `usr/src/${archive.name}`, "--wildcards", ...wanted], options);
    // Linked statically, because the host's libc need not be the guest's.
    await execute(["make", "-C", "tools/testing/vsock", "LDFLAGS=-static", "vsock_test"], options);
    await Deno.rename(`${source}/tools/testing/vsock/vsock_test`, `${folder}/vsock_test`);
    await Deno.remove(source, { recursive: true });
  });
  return `${folder}/vsock_test`;
}
