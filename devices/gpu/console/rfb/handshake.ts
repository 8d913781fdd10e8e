/** RFC 6143, 7.1 Handshake Messages, and its appendix A for the differences of versions 3.3 and 3.7. */
import { ProtocolError } from "../../../../mod.ts";
import * as P from "./protocol.ts";

const GREETING = "RFB 003.008\n";
const CHALLENGE_BYTES = 16;

export interface Admission {
  /** Why no viewer can be let in now, if that is so. */
  whyBusy(): string | undefined;
  /** Returns why the answer to a challenge is refused, if it is. Without this method, no password is asked for. */
  whyWrong?(challenge: Uint8Array, response: Uint8Array): string | undefined;
}

/** Runs the handshake up to the client's ClientInit. Throws if the client is refused, after telling it why. */
export function* handshake(send: (...parts: Uint8Array[]) => void, admission: Admission): P.Reader {
  const word = (value: number) => P.Word.encode({ value });
  send(new TextEncoder().encode(GREETING));
  const minor = minorVersion(yield GREETING.length);

  const busy = admission.whyBusy();
  if (busy) {
    send(minor === 3 ? word(P.SECURITY_INVALID) : Uint8Array.of(0), P.encodeString(busy));
    throw new ProtocolError(busy);
  }

  // In version 3.3 the server chooses the security type. Later it offers a list, which here has one entry.
  const security = admission.whyWrong ? P.SECURITY_VNC_AUTHENTICATION : P.SECURITY_NONE;
  send(minor === 3 ? word(security) : Uint8Array.of(1, security));
  const chosen = minor === 3 ? security : (yield* P.read(P.Byte)).value;
  let refusal;
  if (chosen !== security) {
    refusal = `security type ${chosen} was not offered`;
  } else if (admission.whyWrong) {
    const challenge = crypto.getRandomValues(new Uint8Array(CHALLENGE_BYTES));
    send(challenge);
    refusal = admission.whyWrong(challenge, yield CHALLENGE_BYTES);
  }
  if (refusal) {
    send(word(P.SECURITY_RESULT_FAILED), ...minor === 8 ? [P.encodeString(refusal)] : []);
    throw new ProtocolError(refusal);
  }
  if (admission.whyWrong || minor === 8) send(word(P.SECURITY_RESULT_OK));

  // ClientInit may ask for the other viewers to be disconnected. That is not granted.
  yield* P.read(P.Byte);
}

/** Clients also name versions that were never published, such as 3.5. The RFC says to treat them as 3.3. */
function minorVersion(line: Uint8Array): 3 | 7 | 8 {
  const text = String.fromCharCode(...line);
  const minor = Number(/^RFB 003\.(\d{3})\n$/.exec(text)?.[1]);
  if (Number.isNaN(minor)) throw new ProtocolError(`${JSON.stringify(text)} is not the greeting of a VNC client`);
  return minor === 7 || minor === 8 ? minor : 3;
}
