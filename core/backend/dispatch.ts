import type { Incoming } from "../channel.ts";
import type { Message } from "../device/device.ts";
import type { Lifecycle } from "../device/lifecycle.ts";
import { ProtocolError, toError } from "../errors.ts";
import { nameBits, PROTOCOL_FEATURE_NAMES } from "../protocol/features.ts";
import { MAX_PAYLOAD_SIZE, VHOST_USER_NEED_REPLY, VHOST_USER_REPLY } from "../protocol/header.ts";
import { u64 } from "../protocol/payloads.ts";
import { nameOf, type RequestName, REQUESTS, type RequestTable, type RequestType } from "../protocol/requests.ts";
import { type Handlers, Refusal, Reply } from "./handlers.ts";
import type { Negotiation } from "./negotiation.ts";

const ACK = new Reply(u64.encode(0n));
const NACK = new Reply(u64.encode(1n));
/** The guest chooses what these carry, and it does no harm if the front end never learns of a refusal. */
const HARMLESS_TO_REFUSE: readonly unknown[] = [REQUESTS.SET_CONFIG, REQUESTS.SET_VRING_NUM];

export interface Answer {
  reply?: Reply;
  error?: Error;
  /** The connection must end, after the reply. */
  fatal?: boolean;
}

export interface DispatcherOptions {
  readonly lifecycle: Pick<Lifecycle, "device" | "closed">;
  readonly negotiation: Negotiation;
  /** A request that has none is left to the device's hooks. */
  readonly handlers: Handlers;
  /** Handles a message that only looks like a request, or returns `undefined`. */
  intercept(message: Incoming): Promise<void> | undefined;
}

/** `undefined` means "not handled". */
type Outcome = Reply | "handled" | undefined;

/** Takes a request through the device's hooks and its handler, and decides on the reply, the ack or the refusal. */
export class Dispatcher {
  readonly #options: DispatcherOptions;

  constructor(options: DispatcherOptions) {
    this.#options = options;
  }

  /** Never throws. */
  async dispatch(message: Incoming): Promise<Answer> {
    const name = nameOf(REQUESTS, message.request);
    const type: RequestType | undefined = (REQUESTS as RequestTable)[name];
    // This very request may be the one that negotiates acks, so the question is asked afterwards.
    const wantsAck = () =>
      !type?.reply && (type?.alwaysAck || (message.flags & VHOST_USER_NEED_REPLY && this.#options.negotiation.acks));
    try {
      const intercepted = this.#options.intercept(message);
      const reply = await (intercepted ?? this.#carryOut(name, type, message));
      return { reply: reply ?? (wantsAck() ? ACK : undefined) };
    } catch (cause) {
      const error = new ProtocolError(`Cannot handle ${name}: ${toError(cause).message}`, { cause });
      const reply = type?.refusal ? new Reply(type.refusal) : wantsAck() ? NACK : undefined;
      // A front end that cannot be told of a refusal would carry on as if it had got its way.
      const survivable = cause instanceof Refusal && (reply !== undefined || HARMLESS_TO_REFUSE.includes(type));
      return { reply, error, fatal: !survivable };
    }
  }

  /** Returns the reply, if the request has one of its own. */
  async #carryOut(name: string, type: RequestType | undefined, message: Incoming): Promise<Reply | undefined> {
    if (message.flags & VHOST_USER_REPLY) throw new ProtocolError("it is marked as a reply");
    let outcome = await this.#runHook("beforeMessage", name, message);
    if (outcome === undefined) {
      const own = type && await this.#runHandler(name as RequestName, type, message);
      const later = await this.#runHook("afterMessage", name, message);
      outcome = later instanceof Reply ? later : own ?? later;
    }
    if (outcome === undefined) throw new Refusal(this.#whyUnhandled(type));
    if (outcome instanceof Reply) return outcome;
    if (type?.reply) throw new Refusal("a hook handled it without giving its reply");
  }

  async #runHandler(name: RequestName, type: RequestType, message: Incoming): Promise<Outcome> {
    const { handlers, lifecycle } = this.#options;
    const handler = handlers[name] as ((value: unknown, message: Incoming) => unknown) | undefined;
    if (!handler || lifecycle.closed || this.#missingFeature(type)) return undefined;
    if (!type.fds) message.expectFds(0);
    const result = await handler(type.payload.decode(message.payload), message);
    if (result instanceof Reply) return result;
    return type.reply ? new Reply(type.reply.encode(result)) : "handled";
  }

  async #runHook(hook: "beforeMessage" | "afterMessage", name: string, incoming: Incoming): Promise<Outcome> {
    const { device, closed } = this.#options.lifecycle;
    if (!device[hook] || closed) return undefined;
    try {
      const result = await device[hook](toMessage(name, incoming));
      if (result === undefined || result === "handled") return result as Outcome;
      if (!(result.reply instanceof Uint8Array) || result.reply.length > MAX_PAYLOAD_SIZE) {
        throw new TypeError(
          `${hook} must return "handled", undefined, or a reply of at most ${MAX_PAYLOAD_SIZE} bytes`,
        );
      }
      // The message is disposed of after its reply has gone out, and these with it.
      incoming.fds.push(...result.fds ?? []);
      return new Reply(result.reply, result.fds?.map(({ raw }) => raw));
    } catch (cause) {
      throw new Refusal(toError(cause).message, { cause });
    }
  }

  #missingFeature(type: RequestType): bigint {
    return (type.needs ?? 0n) & ~this.#options.negotiation.offer.protocolFeatures;
  }

  #whyUnhandled(type: RequestType | undefined): string {
    if (!type) return "it is unknown";
    const [missing] = nameBits(this.#missingFeature(type), PROTOCOL_FEATURE_NAMES);
    return missing ? `${missing} is not on offer` : "this device does not support it";
  }
}

function toMessage(name: string, { request, payload, fds }: Incoming): Message {
  return {
    ...{ request, name, payload },
    get fdCount() {
      return fds.length;
    },
    takeFd() {
      const fd = fds.shift();
      if (!fd) throw new ProtocolError("it came with too few fds");
      return fd;
    },
  };
}
