/** The six executables, for the tests that hold for each. They run in the scene's folder. */
import { Driver } from "../../mod.ts";
import { ascii, until } from "../support/mod.ts";

/** `queue` is one on which the guest sends. */
export const BACK_ENDS = {
  vsock: { flags: ["--socket=s0", "--uds-path=u"], queueCount: 2, queue: 1 },
  net: { flags: ["--socket-path=s0"], queueCount: 2, queue: 1 },
  can: { flags: ["--socket-path=s", "--virtual-bus"], queueCount: 3, queue: 2 },
  input: { flags: ["--socket-path=s0", "--virtual=keyboard"], queueCount: 2, queue: 1 },
  gpu: { flags: ["--socket-path=s0"], queueCount: 2, queue: 0 },
  crypto: { flags: ["--socket-path=s0"], queueCount: 1, queue: 0 },
};

/** Waits until it is ready, without the help of its log. */
export async function start(scene, name, flags = [], options = {}) {
  const args = [...BACK_ENDS[name].flags, "--pidfile=pid", ...flags];
  const child = scene.spawn(args, { name, cwd: scene.dir.path, ...options });
  await until(() => scene.files.includes("pid"), 30_000);
  return child;
}

export async function attach(scene, name) {
  return scene.use(await Driver.attach(scene.dir.join("s0"), { queueCount: BACK_ENDS[name].queueCount }));
}

/** Requests that no device can make sense of. */
export function sendNonsense(driver, name, count) {
  const queue = driver.queues[BACK_ENDS[name].queue];
  return Promise.all(Array.from({ length: count }, () => queue.request([ascii("\nforged")])));
}
