/** From a request to its answer: hooks, handler, reply or ack, and refusal. */
import type { Incoming } from "../channel.ts";
import { ProtocolError, toError } from "../errors.ts";
import { nameBits, PROTOCOL_FEATURE_NAMES } from "../protocol/features.ts";
import { MAX_PAYLOAD_SIZE, VHOST_USER_NEED_REPLY, VHOST_USER_REPLY } from "../protocol/header.ts";
import { u64 } from "../protocol/payloads.ts";
import { nameOf, type RequestName, REQUESTS, type RequestTable, type RequestType } from "../protocol/requests.ts";
import type { Message } from "./device.ts";
import { HANDLERS, Refusal, Reply, ringsChangedBy } from "./handlers.ts";
import type { Session } from "./session.ts";

const ACK = new Reply(u64.encode(0n));
const NACK = new Reply(u64.encode(1n));

export interface Answer {
  reply?: Reply;
  error?: Error;
  /** The connection must end, after the reply. */
  fatal?: boolean;
}

/** `undefined` means "not handled". */
type Outcome = Reply | "handled" | undefined;

/** Carries out one request in full. Never throws. */
export async function dispatch(session: Session, message: Incoming): Promise<Answer> {
  const name = nameOf(REQUESTS, message.request);
  const type: RequestType | undefined = (REQUESTS as RequestTable)[name];
  // The very request may be the one that negotiates acks, so this is asked afterwards.
  const wantsAck = () => !type?.reply && (type?.alwaysAck || (message.flags & VHOST_USER_NEED_REPLY && session.acks));
  try {
    if (session.postcopy.isAck(message)) {
      await session.holding(
        session.vrings,
        () => session.postcopy.commit((regions, replacesTable) => session.installRegions(regions, replacesTable)),
      );
      return { reply: wantsAck() ? ACK : undefined };
    }
    if (message.flags & VHOST_USER_REPLY) throw new ProtocolError("it is marked as a reply");
    let outcome = await runHook(session, "beforeMessage", name, message);
    if (outcome === undefined) {
      const own = type && await runHandler(session, name as RequestName, type, message);
      const later = await runHook(session, "afterMessage", name, message);
      outcome = later instanceof Reply ? later : own ?? later;
    }
    if (outcome === undefined) throw new Refusal(whyUnhandled(session, type));
    if (outcome instanceof Reply) return { reply: outcome };
    if (type?.reply) throw new Refusal("a hook handled it without giving its reply");
    return { reply: wantsAck() ? ACK : undefined };
  } catch (cause) {
    const error = new ProtocolError(`Cannot handle ${name}: ${toError(cause).message}`, { cause });
    const reply = type?.refusal ? new Reply(type.refusal) : wantsAck() ? NACK : undefined;
    // A front end that cannot be told would carry on as if it had got its way. That is harmless only with a write to the
    // configuration space and with a ring's size, which the guest chooses.
    const harmless = type === REQUESTS.SET_CONFIG || type === REQUESTS.SET_VRING_NUM;
    const survivable = cause instanceof Refusal && (reply !== undefined || harmless);
    return { reply, error, fatal: !survivable };
  }
}

async function runHandler(session: Session, name: RequestName, type: RequestType, message: Incoming): Promise<Outcome> {
  const handler = HANDLERS[name] as ((session: Session, value: unknown, message: Incoming) => unknown) | undefined;
  if (!handler || session.closed || missingFeature(session, type)) return undefined;
  if (!type.fds) message.expectFds(0);
  const value = type.payload.decode(message.payload);
  const result = await session.holding(ringsChangedBy(session, name, value), () => handler(session, value, message));
  if (session.closed) return undefined;
  if (result instanceof Reply) return result;
  return type.reply ? new Reply(type.reply.encode(result)) : "handled";
}

async function runHook(
  session: Session,
  hook: "beforeMessage" | "afterMessage",
  name: string,
  incoming: Incoming,
): Promise<Outcome> {
  if (!session.device[hook] || session.closed) return undefined;
  const message: Message = {
    request: incoming.request,
    name,
    payload: incoming.payload,
    get fdCount() {
      return incoming.fds.length;
    },
    takeFd() {
      const fd = incoming.fds.shift();
      if (!fd) throw new ProtocolError("it came with too few fds");
      return fd;
    },
  };
  try {
    const result = await session.device[hook](message);
    if (result === undefined || result === "handled") return result as Outcome;
    if (!(result.reply instanceof Uint8Array) || result.reply.length > MAX_PAYLOAD_SIZE) {
      throw new TypeError(`${hook} must return "handled", undefined, or a reply of at most ${MAX_PAYLOAD_SIZE} bytes`);
    }
    // The message is disposed of after its reply has gone out, and these with it.
    incoming.fds.push(...result.fds ?? []);
    return new Reply(result.reply, result.fds?.map(({ raw }) => raw));
  } catch (cause) {
    throw new Refusal(toError(cause).message, { cause });
  }
}

function missingFeature(session: Session, type: RequestType): bigint {
  return (type.needs ?? 0n) & ~session.offer.protocolFeatures;
}

function whyUnhandled(session: Session, type: RequestType | undefined): string {
  if (!type) return "it is unknown";
  const [missing] = nameBits(missingFeature(session, type), PROTOCOL_FEATURE_NAMES);
  return missing ? `${missing} is not on offer` : "this device does not support it";
}
