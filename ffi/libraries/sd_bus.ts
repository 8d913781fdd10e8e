/**
 * D-Bus through systemd's sd-bus. The library is opened on first use. Nothing here waits, and sd-bus never calls back:
 * `sd_bus_process` returns each message that it has no handler for.
 */
import { Errno, SystemError } from "../libc/errno.ts";
import { Fd } from "../libc/fd.ts";
import { bufferAt, cString, getenv, openLibrary } from "../libc/libc.ts";
import { MSG_DONTWAIT, receive, send, socketPair } from "../libc/socket.ts";

const SYMBOLS = {
  sd_bus_new: { parameters: [/* sd_bus** */ "buffer"], result: "i32" },
  sd_bus_set_address: { parameters: ["pointer", "buffer"], result: "i32" },
  sd_bus_set_bus_client: { parameters: ["pointer", "i32"], result: "i32" },
  sd_bus_set_fd: { parameters: ["pointer", /* input */ "i32", /* output */ "i32"], result: "i32" },
  // The last parameter is a struct of 16 bytes, which both ABIs pass in two registers.
  sd_bus_set_server: { parameters: ["pointer", "i32", /* sd_id128_t */ "u64", "u64"], result: "i32" },
  sd_bus_set_anonymous: { parameters: ["pointer", "i32"], result: "i32" },
  sd_bus_start: { parameters: ["pointer"], result: "i32" },
  sd_bus_close_unref: { parameters: ["pointer"], result: "pointer" },
  sd_bus_get_fd: { parameters: ["pointer"], result: "i32" },
  sd_bus_get_events: { parameters: ["pointer"], result: "i32" },
  sd_bus_can_send: { parameters: ["pointer", /* type */ "u8"], result: "i32" },
  sd_bus_process: { parameters: ["pointer", /* sd_bus_message** */ "buffer"], result: "i32" },
  sd_bus_send: { parameters: ["pointer", /* message */ "pointer", /* cookie */ "buffer"], result: "i32" },

  sd_bus_message_new_method_call: {
    parameters: [
      "pointer",
      "buffer",
      /* destination, path, interface, member */ "buffer",
      "buffer",
      "buffer",
      "buffer",
    ],
    result: "i32",
  },
  sd_bus_message_new_signal: {
    parameters: ["pointer", "buffer", /* path, interface, member */ "buffer", "buffer", "buffer"],
    result: "i32",
  },
  sd_bus_message_new_method_return: { parameters: [/* call */ "pointer", "buffer"], result: "i32" },
  sd_bus_message_new_method_error: {
    parameters: [/* call */ "pointer", "buffer", /* sd_bus_error */ "buffer"],
    result: "i32",
  },
  sd_bus_error_set: { parameters: ["buffer", /* name */ "buffer", /* message */ "buffer"], result: "i32" },
  sd_bus_error_free: { parameters: ["buffer"], result: "void" },
  sd_bus_message_unref: { parameters: ["pointer"], result: "pointer" },

  sd_bus_message_append_basic: { parameters: ["pointer", /* type */ "u8", "buffer"], result: "i32" },
  sd_bus_message_append_array_space: { parameters: ["pointer", "u8", "usize", /* void** */ "buffer"], result: "i32" },
  sd_bus_message_open_container: { parameters: ["pointer", /* type */ "u8", /* contents */ "buffer"], result: "i32" },
  sd_bus_message_close_container: { parameters: ["pointer"], result: "i32" },

  sd_bus_message_get_type: { parameters: ["pointer", "buffer"], result: "i32" },
  sd_bus_message_get_sender: { parameters: ["pointer"], result: "pointer" },
  sd_bus_message_get_path: { parameters: ["pointer"], result: "pointer" },
  sd_bus_message_get_interface: { parameters: ["pointer"], result: "pointer" },
  sd_bus_message_get_member: { parameters: ["pointer"], result: "pointer" },
  sd_bus_message_get_signature: { parameters: ["pointer", /* complete */ "i32"], result: "pointer" },
  sd_bus_message_get_expect_reply: { parameters: ["pointer"], result: "i32" },
  sd_bus_message_get_reply_cookie: { parameters: ["pointer", "buffer"], result: "i32" },
  sd_bus_message_peek_type: { parameters: ["pointer", /* type */ "buffer", /* contents */ "buffer"], result: "i32" },
  sd_bus_message_read_basic: { parameters: ["pointer", /* type */ "u8", "buffer"], result: "i32" },
  sd_bus_message_enter_container: { parameters: ["pointer", /* type */ "u8", "pointer"], result: "i32" },
  sd_bus_message_exit_container: { parameters: ["pointer"], result: "i32" },
} as const satisfies Deno.ForeignLibraryInterface;

const POLLOUT = 4;
const SD_BUS_ERROR_WORDS = 3;
/** By the message's type. */
const KINDS = [undefined, "call", "return", "error", "signal"] as const;
/** How C holds each numeric type. A boolean is an int, and so is a file descriptor. */
const NUMBERS = {
  y: Uint8Array,
  n: Int16Array,
  q: Uint16Array,
  i: Int32Array,
  u: Uint32Array,
  d: Float64Array,
  b: Int32Array,
  h: Int32Array,
};

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;
/** Where a function puts its one result. */
const out = new BigUint64Array(1);

function sd(): NonNullable<typeof symbols> {
  return symbols ??= openLibrary("libsystemd.so.0", "the package libsystemd0", SYMBOLS);
}

/** sd-bus returns an error as a negative errno. */
function check(result: number, action: string): number {
  if (result < 0) throw new SystemError(action, -result);
  return result;
}

const outPointer = () => Deno.UnsafePointer.create(out[0]);
const text = (pointer: Deno.PointerValue) => pointer ? Deno.UnsafePointerView.getCString(pointer) : "";
const code = (type: string) => type.charCodeAt(0);

/**
 * A value to send. A dictionary is an array of pairs, and a variant is a {@link Typed}. An array of bytes is given as a
 * list of pieces, which are joined. A file descriptor is given by its number, and is duplicated.
 */
export type Value = number | boolean | string | Uint8Array | Typed | readonly Value[];
/** A value with its type, such as `["au", [0, 1]]`. */
export type Typed = readonly [type: string, value: Value];
/** A value that was received. A container is an array, and a file descriptor is a number that the message owns. */
export type Received = number | bigint | boolean | string | Received[];

/** A method or a signal, and the object that it belongs to. */
export interface Member {
  readonly destination?: string;
  readonly path: string;
  readonly interface: string;
  readonly member: string;
}

function append(message: Deno.PointerValue, [type, value]: Typed): void {
  const action = `put a value of type ${type} in a D-Bus message`;
  function container(kind: string, contents: string, items: readonly Typed[]): void {
    check(sd().sd_bus_message_open_container(message, code(kind), cString(contents)), action);
    for (const item of items) append(message, item);
    check(sd().sd_bus_message_close_container(message), action);
  }

  if (type === "ay") {
    const pieces = value as Uint8Array[];
    const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
    check(sd().sd_bus_message_append_array_space(message, code("y"), BigInt(length), out), action);
    const space = new Uint8Array(bufferAt(out[0], length));
    pieces.reduce((offset, piece) => (space.set(piece, offset), offset + piece.length), 0);
    space.buffer.transfer(0);
  } else if (type[0] === "a") {
    container("a", type.slice(1), (value as Value[]).map((item) => [type.slice(1), item]));
  } else if (type[0] === "{") {
    // A key has a basic type, which is one letter.
    const [key, item] = value as Value[];
    container("e", type.slice(1, -1), [[type[1], key], [type.slice(2, -1), item]]);
  } else if (type === "v") {
    container("v", (value as Typed)[0], [value as Typed]);
  } else {
    const cell = typeof value === "string" ? cString(value) : new NUMBERS[type as "u"]([Number(value)]);
    check(sd().sd_bus_message_append_basic(message, code(type), cell), action);
  }
}

/** Reads to the end of the current container. */
function readValues(message: Deno.PointerValue): Received[] {
  const action = "read a D-Bus message";
  const values: Received[] = [];
  for (const next = new Uint8Array(1); check(sd().sd_bus_message_peek_type(message, next, null), action) > 0;) {
    const type = String.fromCharCode(next[0]);
    if ("aerv".includes(type)) {
      check(sd().sd_bus_message_enter_container(message, 0, null), action);
      values.push(readValues(message));
      check(sd().sd_bus_message_exit_container(message), action);
      continue;
    }
    check(sd().sd_bus_message_read_basic(message, next[0], out), action);
    if ("sog".includes(type)) values.push(text(outPointer()));
    else if (type === "t") values.push(out[0]);
    else if (type === "x") values.push(BigInt.asIntN(64, out[0]));
    else {
      const [number] = new NUMBERS[type as "u"](out.buffer);
      values.push(type === "b" ? number !== 0 : number);
    }
  }
  return values;
}

/** Fills in and sends the message that is in `out`, if `created` says that there is one. Returns its cookie. */
function sendNew(created: number, body: readonly Typed[]): bigint {
  check(created, "make a D-Bus message");
  const message = outPointer();
  try {
    for (const value of body) append(message, value);
    check(sd().sd_bus_send(null, message, out), "send a D-Bus message");
    return out[0];
  } finally {
    sd().sd_bus_message_unref(message);
  }
}

/** A message that was received. A field that it lacks is "". */
export class BusMessage implements Member, Disposable {
  readonly kind: (typeof KINDS)[number];
  readonly sender: string;
  readonly path: string;
  readonly interface: string;
  readonly member: string;
  readonly signature: string;
  /** The cookie of the call that this answers. */
  readonly replyCookie: bigint | undefined;
  #message: Deno.PointerValue;

  constructor(message: Deno.PointerObject) {
    this.#message = message;
    const type = new Uint8Array(1);
    sd().sd_bus_message_get_type(message, type);
    this.kind = KINDS[type[0]];
    this.sender = text(sd().sd_bus_message_get_sender(message));
    this.path = text(sd().sd_bus_message_get_path(message));
    this.interface = text(sd().sd_bus_message_get_interface(message));
    this.member = text(sd().sd_bus_message_get_member(message));
    this.signature = text(sd().sd_bus_message_get_signature(message, 1));
    const isReply = this.kind === "return" || this.kind === "error";
    this.replyCookie = isReply && sd().sd_bus_message_get_reply_cookie(message, out) >= 0 ? out[0] : undefined;
  }

  /** The arguments, which can be read once. Check the signature first, since an array can have millions of items. */
  read(): Received[] {
    return readValues(this.#message);
  }

  /** Answers a call, unless the caller wants no answer. */
  reply(body: readonly Typed[]): void {
    if (sd().sd_bus_message_get_expect_reply(this.#message) <= 0) return;
    sendNew(sd().sd_bus_message_new_method_return(this.#message, out), body);
  }

  /** The same with an error. `name` is its D-Bus name. */
  replyWithError(name: string, reason: string): void {
    if (sd().sd_bus_message_get_expect_reply(this.#message) <= 0) return;
    const error = new BigUint64Array(SD_BUS_ERROR_WORDS);
    sd().sd_bus_error_set(error, cString(name), cString(reason));
    const created = sd().sd_bus_message_new_method_error(this.#message, out, error);
    sd().sd_bus_error_free(error);
    sendNew(created, []);
  }

  [Symbol.dispose](): void {
    this.#message = sd().sd_bus_message_unref(this.#message);
  }
}

/** The address of the user's session bus, if the environment names one. */
export function sessionBusAddress(): string | undefined {
  const folder = getenv("XDG_RUNTIME_DIR");
  return getenv("DBUS_SESSION_BUS_ADDRESS") || (folder ? `unix:path=${encodeURIComponent(folder)}/bus` : undefined);
}

/**
 * Stands between sd-bus and a peer that is not trusted. Left to read for itself, sd-bus would keep 128 MiB of an
 * unfinished message, and any number of file descriptors that came with it. recv() drops the descriptors.
 */
class InputFilter {
  /** How many bytes have passed since this was last set to 0. */
  passed = 0;
  readonly #chunk = new Uint8Array(4096);

  constructor(readonly from: Fd, readonly to: Fd, readonly maxBytes: number) {}

  /** Call this when sd-bus has read all that it was given, so that a chunk fits. Returns whether there was more. */
  pass(): boolean {
    const count = receive(this.from, this.#chunk, MSG_DONTWAIT);
    if (count === undefined) return false;
    if (count === 0) throw new SystemError("receive", Errno.ECONNRESET);
    if ((this.passed += count) > this.maxBytes) {
      throw new Error(`it has sent more than ${this.maxBytes} bytes since the last call`);
    }
    if (send(this.to, this.#chunk.subarray(0, count)) !== count) throw new SystemError("receive", Errno.ENOBUFS);
    return true;
  }
}

/** A connection to a bus or to one peer. Calls can be made at once, and go out after the handshake. */
export class Bus implements Disposable {
  readonly #owned = new DisposableStack();
  #bus: Deno.PointerValue;
  #socket!: Fd;
  #filter: InputFilter | undefined;

  private constructor(action: string) {
    check(sd().sd_bus_new(out), action);
    this.#bus = outPointer();
    this.#owned.defer(() => this.#bus = sd().sd_bus_close_unref(this.#bus));
  }

  /** Joins the bus at a `unix:` address. */
  static connect(address: string): Bus {
    const action = `connect to the bus at ${address}`;
    using stack = new DisposableStack();
    const self = stack.use(new Bus(action));
    check(sd().sd_bus_set_address(self.#bus, cString(address)), action);
    check(sd().sd_bus_set_bus_client(self.#bus, 1), action);
    check(sd().sd_bus_start(self.#bus), action);
    self.#socket = self.#owned.use(Fd.duplicate(check(sd().sd_bus_get_fd(self.#bus), action)));
    stack.move();
    return self;
  }

  /**
   * Plays the server in the handshake on a copy of a Unix socket, and lets anyone in. The peer may send `maxInputBytes`
   * after each call that it gets.
   */
  static accept(socket: number, maxInputBytes: number): Bus {
    const action = "start a D-Bus connection";
    using stack = new DisposableStack();
    const self = stack.use(new Bus(action));
    self.#socket = self.#owned.use(Fd.duplicate(socket));
    const [to, input] = socketPair().map((fd) => self.#owned.use(fd));
    const output = self.#owned.use(Fd.duplicate(socket));
    self.#filter = new InputFilter(self.#socket, to, maxInputBytes);
    check(sd().sd_bus_set_fd(self.#bus, input.raw, output.raw), action);
    input.release();
    output.release();
    const id = crypto.getRandomValues(new BigUint64Array(2));
    check(sd().sd_bus_set_server(self.#bus, 1, id[0], id[1]), action);
    check(sd().sd_bus_set_anonymous(self.#bus, 1), action);
    check(sd().sd_bus_start(self.#bus), action);
    stack.move();
    return self;
  }

  /** The socket to watch. It stays open until disposal, whereas sd-bus closes its own copy when the peer goes. */
  get fd(): number {
    return this.#socket.raw;
  }

  /** Whether output waits for room in the socket. */
  get hasOutput(): boolean {
    return (check(sd().sd_bus_get_events(this.#bus), "use a D-Bus connection") & POLLOUT) !== 0;
  }

  /** Ask this only after a message has come. Before the end of the handshake, sd-bus would wait for it. */
  get canSendFds(): boolean {
    return sd().sd_bus_can_send(this.#bus, code("h")) > 0;
  }

  /** Does one step of work. Returns the message that it completed, or else whether there was any work. */
  process(): BusMessage | boolean {
    out[0] = 0n;
    const progress = check(sd().sd_bus_process(this.#bus, out), "use a D-Bus connection");
    const message = outPointer();
    return message ? new BusMessage(message) : progress > 0 || (this.#filter?.pass() ?? false);
  }

  /** Returns the cookie that the answer will carry. */
  call({ destination, path, interface: name, member }: Member, body: readonly Typed[]): bigint {
    if (this.#filter) this.#filter.passed = 0;
    const to = destination ? cString(destination) : null;
    const created = sd().sd_bus_message_new_method_call(
      this.#bus,
      out,
      to,
      cString(path),
      cString(name),
      cString(member),
    );
    return sendNew(created, body);
  }

  signal({ path, interface: name, member }: Member, body: readonly Typed[]): void {
    sendNew(sd().sd_bus_message_new_signal(this.#bus, out, cString(path), cString(name), cString(member)), body);
  }

  /** Output that still waits is dropped. */
  [Symbol.dispose](): void {
    this.#owned.dispose();
  }
}
