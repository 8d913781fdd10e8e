/** Holds the table of docs/security.md to the constants in the source. Most are private, so they are read as text. */
import assert from "node:assert/strict";

/** The file and the constant behind each row. */
const SOURCES = {
  Protocol: {
    "Payload of a message": "core/protocol/header.ts MAX_PAYLOAD_SIZE",
    "Fds of a message": "ffi/libc/socket_message.ts MAX_FDS",
    "Queues of a device": "core/protocol/payloads.ts MAX_QUEUES",
    "A device's saved state": "core/protocol/payloads.ts MAX_STATE_BYTES",
    "Time to finish a transfer of state": "core/backend/state_requests.ts CHECK_TIMEOUT_MS",
    "Time for requests in flight at a stop": "core/device/lifecycle.ts DEFAULT_STOP_TIMEOUT_MS",
  },
  Memory: {
    "Regions of a connection": "core/memory/guest_memory.ts MAX_REGIONS",
    "Size of those regions": "core/memory/guest_memory.ts MAX_MEMORY_BYTES",
    "Addresses and file offsets": "core/memory/region.ts ADDRESS_LIMIT",
    "Dirty log": "core/backend/memory_requests.ts MAX_LOG_BYTES",
    "IOTLB entries": "core/memory/iotlb.ts MAX_IOTLB_ENTRIES",
    "Unanswered IOTLB misses": "core/backend/backend_channel.ts MAX_PENDING_MISSES",
    "A device's unanswered requests for mappings": "core/backend/backend_channel.ts MAX_PENDING_REQUESTS",
    "A foreign region of Xen": "core/memory/xen_region.ts MAX_XEN_REGION_BYTES",
    "A region of grants that is mapped in advance": "core/memory/xen_region.ts MAX_GRANT_REGION_BYTES",
    "Buffers of grants that are mapped on demand": "core/memory/lease.ts MAX_GRANT_MAPPINGS",
    "Pages of those buffers": "core/memory/lease.ts MAX_GRANT_PAGES",
  },
  Queue: {
    "Entries of a ring": "core/queue/layout.ts MAX_RING_SIZE",
    "Requests that an async handler has at once": "core/device/request_loop.ts DEFAULT_MAX_CONCURRENT_REQUESTS",
    "Pieces of memory of a queue's requests": "core/queue/request_pool.ts MAX_POOL_SEGMENTS",
    "Descriptors of a chain": "core/queue/descriptor_reader.ts MAX_CHAIN_DESCRIPTORS",
    "Pieces of memory of a chain": "core/queue/element.ts MAX_SEGMENTS",
    "Length of a chain": "core/queue/element.ts MAX_CHAIN_BYTES",
    "A copy for chains in too many pieces for one system call": "core/queue/chain_batch.ts MAX_BOUNCE_BYTES",
    "Unreported errors of a Worker's ring": "core/offload/serve_rings.ts MAX_UNREAD_ERRORS",
  },
  vsock: {
    "Connections that a guest opens, and that the host does": "devices/vsock/limits.ts DEFAULT_MAX_CONNECTIONS",
    "Credit on a connection": "devices/vsock/limits.ts DEFAULT_BUFFER_SIZE",
    "The most credit, also between siblings": "devices/vsock/limits.ts MAX_BUFFER_SIZE",
    "A guest's data that waits for the host": "devices/vsock/limits.ts DEFAULT_MAX_BUFFERED_BYTES",
    "Time that they wait for a port that reads nothing": "devices/vsock/limits.ts HUNG_AFTER_MS",
    "Siblings' messages that wait for its readers": "devices/vsock/limits.ts DEFAULT_MAX_BUFFERED_BYTES",
    "Its unfinished messages, and siblings' data for it": "devices/vsock/limits.ts DEFAULT_MAX_BUFFERED_BYTES",
    "Resets that wait for a receive buffer": "devices/vsock/limits.ts MAX_PENDING_RESETS",
    "Entries of a ring": "devices/vsock/limits.ts MAX_QUEUE_SIZE",
    "A guest socket's buffer for each unread message": "devices/vsock/limits.ts WINDOW_BYTES_PER_DELIVERY",
    "Payload of a packet to the guest": "devices/vsock/packet.ts MAX_PAYLOAD",
    "Time to accept a connection": "devices/vsock/limits.ts CONNECT_TIMEOUT_MS",
    "Time to confirm a close": "devices/vsock/limits.ts CLOSE_TIMEOUT_MS",
    "A host client's `CONNECT` line": "devices/vsock/hybrid.ts MAX_LINE_BYTES",
    "Stuck SEQPACKET sends of a guest, with `--forward-cid`":
      "devices/vsock/message_sockets.ts MAX_BLOCKING_SENDS_PER_GUEST",
    "Those of the process": "devices/vsock/message_sockets.ts MAX_BLOCKING_SENDS",
  },
  net: {
    "Learnt addresses of a port": "devices/net/mac_table.ts MAX_ADDRESSES_PER_PORT",
    "Frames that wait for a port": "devices/net/backlog.ts MAX_WAITING_FRAMES",
    "Size of those frames": "devices/net/backlog.ts MAX_WAITING_BYTES",
    "An uplink's pause for one full guest": "devices/net/switch.ts DEFAULT_TAP_PAUSE_MS",
    "The share of time in such pauses": "devices/net/backpressure.ts PAUSE_SHARE",
    "An uplink's wait for a guest that takes no frame": "devices/net/egress.ts STUCK_AFTER_MS",
    "A packet": "devices/net/port.ts DEFAULT_MTU",
    "The largest MTU that a front end may set": "devices/net/port.ts MAX_MTU",
    "A large segment, after its Ethernet header": "devices/net/frame.ts MAX_BODY",
    "Receive buffers for one frame": "devices/net/receiver.ts MAX_MERGED_BUFFERS",
    "Pairs of queues": "devices/net/guest_port.ts DEFAULT_QUEUE_PAIRS",
    "Addresses of each kind in a receive filter": "devices/net/control_settings.ts MAX_FILTER_ADDRESSES",
    "Flows whose pair of queues is remembered": "devices/net/flow_table.ts MAX_FLOWS",
    "A capture that waits for a pipe's reader": "cli/net/pcap.ts BUFFER_BYTES",
  },
  can: {
    "Data of a frame": "devices/can/frame.ts MAX_FD_LENGTH",
    "Frames that wait for a guest or node": "devices/can/inbox.ts MAX_UNREAD_FRAMES",
    "Its frames that the host's kernel has not confirmed": "devices/can/socket_can.ts MAX_UNCONFIRMED",
    "Time for that confirmation": "devices/can/socket_can.ts CONFIRM_TIMEOUT_MS",
    "Its receive buffer on an interface, if `net.core.rmem_max` allows": "ffi/kernel/can.ts RECEIVE_BUFFER_BYTES",
  },
  GPIO: { "Lines of a controller": "devices/gpio/protocol.ts MAX_LINES" },
  I2C: {
    "Data of a message": "devices/i2c/device.ts MAX_MESSAGE_BYTES",
    "Messages of a transfer": "devices/i2c/device.ts MAX_MESSAGES",
    "Time for the end of a transfer to arrive": "devices/i2c/device.ts GROUP_TIMEOUT_MS",
  },
  input: {
    "A host device's events that wait for the guest": "devices/input/passthrough.ts MAX_BACKLOG_EVENTS",
    "Touches that are restored after such a loss": "devices/input/host_state.ts MAX_SLOTS",
    "Characters in a line of a script": "cli/input/standard_input.ts MAX_LINE_LENGTH",
    "Waiting events, held keys and lit LEDs of a saved state": "devices/input/saved_state.ts MAX_SAVED_EVENTS",
  },
  gpu: {
    "Resources in 2D, with small monitors": "devices/gpu/memory_limit.ts MIN_MEMORY_MIB.plain",
    "Resources in 2D, with the largest monitors": "devices/gpu/memory_limit.ts MAX_MEMORY_MIB.plain",
    "Resources in 3D, with small monitors": "devices/gpu/memory_limit.ts MIN_MEMORY_MIB.virgl",
    "Resources in 3D, with the largest monitors": "devices/gpu/memory_limit.ts MAX_MEMORY_MIB.virgl",
    "Each side of a 2D resource": "devices/gpu/commands_2d.ts MAX_SIDE",
    "A picture that is shown": "devices/gpu/resource.ts MAX_BITMAP_BYTES",
    "Entries of a backing": "devices/gpu/commands_2d.ts MAX_BACKING_ENTRIES",
    "Scanouts": "devices/gpu/protocol.ts VIRTIO_GPU_MAX_SCANOUTS",
    "3D contexts": "devices/gpu/renderer.ts MAX_CONTEXTS",
    "Fences that have not been passed": "devices/gpu/renderer.ts MAX_PENDING_FENCES",
    "A context's name": "devices/gpu/protocol.ts MAX_NAME_BYTES",
    "A command stream": "devices/gpu/renderer.ts MAX_STREAM_BYTES",
    "Messages that wait for the display": "devices/gpu/display_channel.ts MAX_WAITING",
    "Time for the display to read": "devices/gpu/presenter.ts READ_TIMEOUT_MS",
    "Time for the display to answer": "devices/gpu/monitors.ts ANSWER_TIMEOUT_MS",
  },
  Console: {
    "VNC viewers of a socket, or open pages": "devices/gpu/console/rfb/server.ts MAX_VIEWERS",
    "VNC clients in the handshake": "devices/gpu/console/rfb/server.ts MAX_HANDSHAKES",
    "Time for that handshake": "devices/gpu/console/rfb/server.ts HANDSHAKE_TIMEOUT_MS",
    "Hosts whose wrong passwords are remembered": "devices/gpu/console/rfb/password.ts MAX_HOSTS",
    "Waiting input reports of a viewer, and of all that have left":
      "devices/gpu/console/input_feed.ts MAX_WAITING_REPORTS",
    "Time for the guest to take a report": "devices/gpu/console/input_feed.ts STALLED_MS",
    "A browser's HTTP request": "devices/gpu/console/web/http.ts MAX_REQUEST_BYTES",
    "HTTP connections": "devices/gpu/console/web/server.ts MAX_REQUESTS",
    "Time for a request and its response": "devices/gpu/console/web/server.ts REQUEST_TIMEOUT_MS",
    "WebSockets, of which a page has two": "devices/gpu/console/web/server.ts MAX_WEBSOCKETS",
    "A browser's WebSocket frame": "devices/gpu/console/web/websocket.ts MAX_FRAME_BYTES",
    "D-Bus listeners": "devices/gpu/console/dbus/clients.ts MAX_LISTENERS",
    "Those of one client": "devices/gpu/console/dbus/clients.ts MAX_LISTENERS_PER_CLIENT",
    "Bus clients that have sent input": "devices/gpu/console/dbus/clients.ts MAX_INPUT_CLIENTS",
    "Time for a D-Bus handshake": "devices/gpu/console/dbus/listener.ts HANDSHAKE_TIMEOUT_MS",
    "What a listener sends after each call": "devices/gpu/console/dbus/listener.ts MAX_INPUT_BYTES",
    "A listener's picture": "devices/gpu/console/dbus/listener.ts MAX_FRAME_BYTES",
  },
  crypto: {
    "Sessions": "devices/crypto/server.ts DEFAULT_MAX_SESSIONS",
    "A cipher's key": "devices/crypto/session_message.ts MAX_CIPHER_KEY_BYTES",
    "A MAC's key": "devices/crypto/session_message.ts MAX_AUTH_KEY_BYTES",
    "The source of a request": "devices/crypto/data_queue.ts MAX_DATA_BYTES",
  },
  Serial: {
    "Ports of a console device": "devices/console/server.ts MAX_PORTS",
    "A port's name": "devices/console/server.ts MAX_NAME_BYTES",
    "A port's unread output, not counting the last write": "devices/console/port.ts MAX_UNREAD_BYTES",
    "Clients of a port's socket": "cli/console/port_socket.ts MAX_CLIENTS",
    "Keys that are typed ahead of the guest": "cli/console/terminal.ts MAX_TYPE_AHEAD_BYTES",
    "Time for the last output when a client or the program ends": "cli/console/linger.ts LINGER_MS",
  },
  rng: {
    "Bytes for one request": "devices/rng/supply.ts MAX_REQUEST_BYTES",
  },
  block: {
    "Requests under way on a disk": "devices/block/gate.ts MAX_REQUESTS",
    "The copy that each of those may hold": "devices/block/storage.ts MAX_CHUNK_BYTES",
    "Ranges of a discard": "devices/block/disk.ts MAX_DISCARD_RANGES",
    "One such range": "devices/block/disk.ts MAX_DISCARD_BYTES",
    "A write of zeroes": "devices/block/disk.ts MAX_ZEROES_BYTES",
  },
  vDPA: {
    "Time for requests at a stop, without suspending": "core/offload/vdpa/server.ts DEFAULT_STOP_TIMEOUT_MS",
  },
  Commands: {
    "Log lines of one level and socket at once, traces aside": "cli/frame/log.ts BURST",
    "Such lines each second after that": "cli/frame/log.ts LINES_PER_SECOND",
    "Unread lines of a standard stream": "cli/frame/output.ts MAX_UNREAD_BYTES",
    "Time for that reader at the exit": "cli/frame/output.ts EXIT_TIMEOUT_MS",
    "A configuration file": "cli/vsock/yaml_file.ts MAX_FILE_BYTES",
    "The path of a socket": "ffi/libc/socket.ts MAX_SOCKET_PATH",
  },
};
const UNITS = { bytes: 1, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, TiB: 2 ** 40, ms: 1, s: 1000 };

const read = (path) => Deno.readTextFileSync(new URL(`../${path}`, import.meta.url));

function valueInSource(source) {
  const [, file, name, field] = /^(\S+) (\w+)(.*)$/.exec(source);
  const expression = new RegExp(`const ${name} = (.+);`).exec(read(file))?.[1];
  assert.ok(expression, `There is no ${source}`);
  return Number(new Function(`return (${expression})${field}`)()) * (name.endsWith("_MIB") ? UNITS.MiB : 1);
}

function valueOnPage(text) {
  const [number, unit] = text.replace(/,| each$/g, "").split(" ");
  const [base, exponent = 1] = number.split("^");
  return base ** exponent * (unit ? UNITS[unit] : 1);
}

Deno.test("each limit on the security page has the value of its constant", () => {
  const rows = read("docs/security.md").split("\n## Limits\n")[1].match(/^\|.*/gm).slice(2);
  const onPage = rows.map((row) => {
    const [, part, limit, value] = row.split("|").map((cell) => cell.trim());
    return [part, limit.replace(/ \(.*\)$/, ""), valueOnPage(value)];
  });
  const inSource = Object.entries(SOURCES).flatMap(([part, limits]) =>
    Object.entries(limits).map(([limit, source]) => [part, limit, valueInSource(source)])
  );
  assert.deepEqual(onPage, inSource);
});
