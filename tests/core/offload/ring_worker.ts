/** Answers with its queue's index and the request. Requests that start with 0xf_ have it misbehave. */
import { serveRings } from "../../../mod.ts";

serveRings(({ index }) => (request) => {
  const bytes = request.read(request.readable);
  if (bytes[0] === 0xf0) throw new Error("refused");
  if (bytes[0] === 0xf1) return new Promise(() => self.postMessage("stuck"));
  if (bytes[0] === 0xf2) reportError(new Error("crash"));
  const answer = () => request.write(Uint8Array.of(index, ...bytes));
  return bytes[0] === 0xf3
    ? new Promise((resolve) => setTimeout(resolve, 50, self.postMessage("slow"))).then(answer)
    : answer();
});
