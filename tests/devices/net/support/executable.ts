/** vhost-user-net as a child process. */
import { Executable } from "../../../cli/executable.ts";
import { Guest } from "./guest.ts";

/** {@link Executable} names vsock's entry file, and an import map puts ours in its place. */
const entry = (name) => import.meta.resolve(`../../../../cli/${name}.ts`);
const MAP = JSON.stringify({ imports: { [entry("vsock")]: entry("net") } });
const FLAGS = ["--allow-ffi", `--import-map=data:application/json,${encodeURIComponent(MAP)}`];

/** It runs in the scene's folder, so sockets and files have short names. */
export function spawn(scene, args) {
  return scene.use(new Executable(args.split(" ").filter(Boolean), { cwd: scene.dir.path, permissions: FLAGS }));
}

/** Waits until its sockets listen. */
export async function serve(scene, args) {
  const child = spawn(scene, args);
  await child.logged(/Listening/);
  return child;
}

export async function attach(scene, socket, options) {
  return scene.use(await Guest.attach(scene.dir.join(socket), options));
}
