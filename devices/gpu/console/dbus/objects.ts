/** Exported objects, with the D-Bus specification's standard interfaces. sd-bus itself answers those of `Peer`. */
import type { Bus, BusMessage, Typed, Value } from "../../../../ffi/libraries/sd_bus.ts";

export const PROPERTIES = "org.freedesktop.DBus.Properties";
const INTROSPECTABLE = "org.freedesktop.DBus.Introspectable";
const OBJECT_MANAGER = "org.freedesktop.DBus.ObjectManager";

/** The type of each argument, by its name. */
type Arguments = Readonly<Record<string, string>>;

export interface Method {
  readonly in?: Arguments;
  /** The name and the type of the result, if there is one. */
  readonly out?: readonly [name: string, type: string];
  /** Gets arguments of the declared types. `sender` is the caller's unique name on the bus. */
  run(args: never, sender: string): Value | void;
}

export interface Interface {
  readonly methods?: Readonly<Record<string, Method>>;
  readonly signals?: Readonly<Record<string, Arguments>>;
  /** The current values. All are read-only. */
  properties?(): Record<string, Typed>;
}

/** An object's interfaces, by name. */
export type BusObject = Readonly<Record<string, Interface>>;

/** What a method throws to refuse a call. `name` is the error's name on the bus. */
export class CallError extends Error {
  constructor(override readonly name: string, message: string) {
    super(message);
  }
}

function standardError(name: string, message: string): CallError {
  return new CallError(`org.freedesktop.DBus.Error.${name}`, message);
}

/** Looks up a name that a client chose, which may be `constructor`. */
function own<T>(table: Readonly<Record<string, T>> | undefined, name: string): T | undefined {
  return table && Object.hasOwn(table, name) ? table[name] : undefined;
}

function propertiesOf(declared: Interface): [string, Typed][] {
  return Object.entries(declared.properties?.() ?? {});
}

function interfacesAndProperties(object: BusObject): Value {
  return Object.entries(object).map(([name, declared]) => [name, propertiesOf(declared)]);
}

/** The objects under one object manager. */
export class Objects {
  readonly #root: string;
  readonly #objects = new Map<string, BusObject>();
  /** For each object that has been announced, the values that clients were last told, as JSON. */
  readonly #announced = new Map<string, Map<string, string>>();

  constructor(root: string) {
    this.#root = root;
  }

  add(path: string, object: BusObject): void {
    this.#objects.set(path, object);
  }

  /** Sends signals for the objects and the values that are new since the last time. */
  announce(bus: Bus): void {
    for (const [path, object] of this.#objects) {
      const isNew = !this.#announced.has(path);
      const told = this.#announced.getOrInsert(path, new Map());
      for (const [name, declared] of Object.entries(object)) {
        const changed = propertiesOf(declared).filter(([key, value]) => told.get(name + key) !== JSON.stringify(value));
        for (const [key, value] of changed) told.set(name + key, JSON.stringify(value));
        if (isNew || changed.length === 0) continue;
        const body: Typed[] = [["s", name], ["a{sv}", changed], ["as", []]];
        bus.signal({ path, interface: PROPERTIES, member: "PropertiesChanged" }, body);
      }
      if (!isNew) continue;
      const body: Typed[] = [["o", path], ["a{sa{sv}}", interfacesAndProperties(object)]];
      bus.signal({ path: this.#root, interface: OBJECT_MANAGER, member: "InterfacesAdded" }, body);
    }
  }

  /** Runs a call and answers it. `report` gets what a method throws other than a {@link CallError}. */
  answer(call: BusMessage, report: (error: unknown) => void): void {
    try {
      const method = this.#find(call);
      const result = method.run(call.read() as never, call.sender);
      call.reply(method.out ? [[method.out[1], result!]] : []);
    } catch (error) {
      if (!(error instanceof CallError)) report(error);
      const { name, message } = error instanceof CallError ? error : standardError("Failed", (error as Error).message);
      call.replyWithError(name, message);
    }
  }

  #find({ path, interface: name, member, signature }: BusMessage): Method {
    const object = this.#withStandardInterfaces(path);
    // This is refused unread, since its variant could hold millions of values.
    if (name === PROPERTIES && member === "Set") {
      throw standardError("PropertyReadOnly", "Cannot set a property: all are read-only");
    }
    // A call need not name its interface.
    const candidates = name ? [own(object, name)] : Object.values(object);
    const method = candidates.map((declared) => own(declared?.methods, member)).find(Boolean);
    if (!method) throw standardError("UnknownMethod", `Cannot call ${name}.${member}: the object has no such method`);
    const wanted = Object.values(method.in ?? {}).join("");
    if (signature === wanted) return method;
    throw standardError("InvalidArgs", `Cannot call ${member}: it takes (${wanted}), not (${signature})`);
  }

  #withStandardInterfaces(path: string): BusObject {
    const prefix = path === "/" ? path : `${path}/`;
    const below = [...this.#objects.keys()].filter((other) => other.startsWith(prefix));
    const children = new Set(below.map((other) => other.slice(prefix.length).split("/")[0]));
    const exported = this.#objects.get(path);
    if (!exported && children.size === 0) throw standardError("UnknownObject", "Cannot call: there is no such object");
    const object: BusObject = {
      [INTROSPECTABLE]: { methods: { Introspect: { out: ["xml_data", "s"], run: () => toXml(object, children) } } },
      ...path === this.#root && { [OBJECT_MANAGER]: this.#objectManager() },
      ...exported && { [PROPERTIES]: propertiesInterface(exported), ...exported },
    };
    return object;
  }

  #objectManager(): Interface {
    const run = () => Array.from(this.#objects, ([path, object]) => [path, interfacesAndProperties(object)]);
    return {
      methods: { GetManagedObjects: { out: ["objects", "a{oa{sa{sv}}}"], run } },
      signals: { InterfacesAdded: { object_path: "o", interfaces_and_properties: "a{sa{sv}}" } },
    };
  }
}

function propertiesInterface(object: BusObject): Interface {
  function all(name: string): [string, Typed][] {
    const declared = name ? [own(object, name)] : Object.values(object);
    if (!declared[0]) throw standardError("InvalidArgs", "Cannot read properties: the object has no such interface");
    return declared.flatMap((each) => propertiesOf(each!));
  }
  function get([name, property]: [string, string]): Typed {
    const found = all(name).find(([key]) => key === property);
    if (!found) throw standardError("InvalidArgs", "Cannot read a property: the interface has none of that name");
    return found[1];
  }
  return {
    methods: {
      Get: { in: { interface_name: "s", property_name: "s" }, out: ["value", "v"], run: get },
      GetAll: { in: { interface_name: "s" }, out: ["properties", "a{sv}"], run: ([name]: [string]) => all(name) },
    },
    signals: { PropertiesChanged: { interface_name: "s", changed_properties: "a{sv}", invalidated_properties: "as" } },
  };
}

function toXml(object: BusObject, children: Iterable<string>): string {
  const args = (types: Arguments = {}, more = "") =>
    Object.entries(types).map(([name, type]) => `      <arg name="${name}" type="${type}"${more}/>`);
  const interfaces = Object.entries(object).flatMap(([name, declared]) => [
    `  <interface name="${name}">`,
    ...Object.entries(declared.methods ?? {}).flatMap(([name, method]) => [
      `    <method name="${name}">`,
      ...args(method.in, " direction=\"in\""),
      ...args(method.out && Object.fromEntries([method.out]), " direction=\"out\""),
      "    </method>",
    ]),
    ...Object.entries(declared.signals ?? {}).flatMap(([name, types]) => [
      `    <signal name="${name}">`,
      ...args(types),
      "    </signal>",
    ]),
    ...propertiesOf(declared).map(([name, [type]]) => `    <property name="${name}" type="${type}" access="read"/>`),
    "  </interface>",
  ]);
  return ["<node>", ...interfaces, ...Array.from(children, (name) => `  <node name="${name}"/>`), "</node>\n"].join(
    "\n",
  );
}
