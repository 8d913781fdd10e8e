/** vhost-user-net as a child process. */
import { Executable } from "../../../cli/executable.ts";
import { Guest } from "./guest.ts";

/** It runs in the scene's folder, so sockets and files have short names. */
export function spawn(scene, args) {
  return scene.use(new Executable(args.split(" ").filter(Boolean), { cwd: scene.dir.path, name: "net" }));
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
