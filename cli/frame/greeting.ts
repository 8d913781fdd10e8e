/** The first line in a socket's log, which says how to attach a guest, or the host's own kernel. */
import { isOnVdpaBus } from "../../ffi/kernel/vduse.ts";
import type { BackendSocket } from "./backend.ts";

const SHARED_MEMORY = "-m 1G -object memory-backend-memfd,id=ram,size=1G,share=on -machine memory-backend=ram";

export function greeting(socket: BackendSocket, client: boolean): string {
  const { socketPath, vduse, chardevId = "vhost", qemuDevice } = socket;
  if (vduse !== undefined) {
    if (isOnVdpaBus(vduse)) return "Serving. The device is on the vDPA bus already";
    return `Serving. Attach the device with: vdpa dev add name ${vduse} mgmtdev vduse`;
  }
  if (socketPath === undefined) return "Serving";
  const activity = client ? "Calling the front end" : "Listening";
  if (!qemuDevice) return activity;
  const chardev = `socket,id=${chardevId},path=${socketPath.replaceAll(",", ",,")}${client ? ",server=on" : ""}`;
  return `${activity}. Attach a guest with: ${SHARED_MEMORY} -chardev ${shellQuote(chardev)} ${qemuDevice(chardevId)}`;
}

function shellQuote(word: string): string {
  return /^[\w,=./:@+-]*$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
