/** The first line in a socket's log, which says how to attach a guest. */
import type { BackendSocket } from "./backend.ts";

const SHARED_MEMORY = "-m 1G -object memory-backend-memfd,id=ram,size=1G,share=on -machine memory-backend=ram";

export function greeting({ socketPath, chardevId = "vhost", qemuDevice }: BackendSocket, client: boolean): string {
  if (socketPath === undefined) return "Serving";
  const activity = client ? "Calling the front end" : "Listening";
  if (!qemuDevice) return activity;
  const chardev = `socket,id=${chardevId},path=${socketPath.replaceAll(",", ",,")}${client ? ",server=on" : ""}`;
  return `${activity}. Attach a guest with: ${SHARED_MEMORY} -chardev ${shellQuote(chardev)} ${qemuDevice(chardevId)}`;
}

function shellQuote(word: string): string {
  return /^[\w,=./:@+-]*$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
