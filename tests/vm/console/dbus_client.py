"""A client of org.qemu.Display1 on GLib's GDBus, which is what libmks uses. It shares no code with the server.

Usage: dbus_client.py ADDRESS. Each line of input is JSON, [COMMAND, ARGUMENT...], and names a method of Client. Each
line of output is {"result": ...} or {"error": ...}.
"""
import json
import mmap
import os
import socket
import sys

from gi.repository import Gio, GLib

NAME = "org.qemu"
ROOT = "/org/qemu/Display1"
PREFIX = "org.qemu.Display1."
PIXMAN_X8R8G8B8 = 0x20020888

LISTENER_METHODS = {
    "Listener": {
        "Scanout": "u u u u ay",
        "Update": "i i i i u u ay",
        "Disable": "",
        "MouseSet": "i i i",
        "CursorDefine": "i i i i ay",
    },
    "Listener.Unix.Map": {"ScanoutMap": "h u u u u u", "UpdateMap": "i i i i"},
}


def interface_info(name, has_interfaces):
    xml = f'<node><interface name="{PREFIX}{name}">'
    for method, types in LISTENER_METHODS[name].items():
        xml += f'<method name="{method}">' + "".join(f'<arg type="{t}"/>' for t in types.split()) + "</method>"
    if has_interfaces:
        xml += '<property name="Interfaces" type="as" access="read"/>'
    return Gio.DBusNodeInfo.new_for_xml(xml + "</interface></node>").interfaces[0]


class Listener:
    """Keeps a picture up to date. From a map it copies only what it is told has changed.

    `kind` is "plain", "map", "refuses maps", or "old" for one that has no Interfaces property.
    """

    def __init__(self, end, kind):
        self.kind = kind
        self.calls = []
        self.size = self.pixels = self.cursor = self.map = self.map_fd = None
        # While this is a list, calls are kept in it and not answered.
        self.held = None
        stream = Gio.Socket.new_from_fd(end.detach()).connection_factory_create_connection()
        flags = Gio.DBusConnectionFlags.AUTHENTICATION_CLIENT | Gio.DBusConnectionFlags.DELAY_MESSAGE_PROCESSING
        self.connection = Gio.DBusConnection.new_sync(stream, None, flags, None, None)
        extra = ["Listener.Unix.Map"] if "map" in kind else []
        interfaces = GLib.Variant("as", [PREFIX + name for name in extra])
        for name in ["Listener", *extra]:
            info = interface_info(name, name == "Listener" and kind != "old")
            self.connection.register_object(ROOT + "/Listener", info, self.called, lambda *_: interfaces, None)
        self.connection.start_message_processing()

    def called(self, _connection, _sender, _path, _interface, method, parameters, invocation):
        children = [parameters.get_child_value(i) for i in range(parameters.n_children())]
        args = [c.get_data_as_bytes().get_data() if c.get_type_string() == "ay" else c.unpack() for c in children]
        self.calls.append(" ".join([method, *(str(arg) for arg in args if isinstance(arg, int))]))
        if method == "ScanoutMap":
            if self.kind == "refuses maps":
                return invocation.return_dbus_error(PREFIX + "Error.Failed", "No maps today")
            args[0] = invocation.get_message().get_unix_fd_list().get(args[0])
        getattr(self, method)(*args)
        if self.held is None:
            invocation.return_value(None)
        else:
            self.held.append(invocation)

    def Scanout(self, width, height, stride, pixman_format, data):
        self.size, self.pixels = (width, height), bytearray(4 * width * height)
        self.Update(0, 0, width, height, stride, pixman_format, data)

    def Update(self, x, y, width, height, stride, pixman_format, data, offset=0):
        assert pixman_format == PIXMAN_X8R8G8B8 and x + width <= self.size[0] and y + height <= self.size[1]
        for row in range(height):
            to, start = 4 * ((y + row) * self.size[0] + x), offset + row * stride
            self.pixels[to : to + 4 * width] = data[start : start + 4 * width]

    def ScanoutMap(self, fd, offset, width, height, stride, pixman_format):
        if self.map_fd is not None:
            os.close(self.map_fd)
        self.map_fd = fd
        self.map = (mmap.mmap(fd, offset + stride * height, prot=mmap.PROT_READ), offset, stride, pixman_format)
        self.size, self.pixels = (width, height), bytearray(4 * width * height)
        self.UpdateMap(0, 0, width, height)

    def UpdateMap(self, x, y, width, height):
        memory, offset, stride, pixman_format = self.map
        self.Update(x, y, width, height, stride, pixman_format, memory, offset + y * stride + 4 * x)

    def Disable(self):
        self.size = self.pixels = None

    def CursorDefine(self, _width, _height, _hot_x, _hot_y, data):
        self.cursor = data

    def MouseSet(self, _x, _y, _on):
        pass


class Client:
    def __init__(self, address):
        flags = Gio.DBusConnectionFlags.AUTHENTICATION_CLIENT | Gio.DBusConnectionFlags.MESSAGE_BUS_CONNECTION
        self.bus = Gio.DBusConnection.new_for_address_sync(address, flags, None, None)
        self.manager = Gio.DBusObjectManagerClient.new_sync(
            self.bus, Gio.DBusObjectManagerClientFlags.DO_NOT_AUTO_START, NAME, ROOT, None, None, None
        )
        self.address = address
        self.listeners = []
        self.sockets = []
        self.others = []

    def objects(self):
        """The properties of each interface of each object, as GLib has followed them through signals."""
        return {
            thing.get_object_path().removeprefix(ROOT + "/"): {
                proxy.get_interface_name().removeprefix(PREFIX): {
                    name: proxy.get_cached_property(name).unpack() for name in proxy.get_cached_property_names()
                }
                for proxy in thing.get_interfaces()
            }
            for thing in self.manager.get_objects()
        }

    def call(self, path, interface, method, signature="", args=(), fds=None):
        # JSON has no NaN, so a double may come as a string.
        args = [float(arg) if arg == "NaN" else arg for arg in args]
        if signature == "ssv":
            args[2] = GLib.Variant("s", args[2])
        parameters = GLib.Variant(f"({signature})", tuple(args))
        result, _ = self.bus.call_with_unix_fd_list_sync(NAME, path, interface, method, parameters, None, 0, 60000, fds)
        return result.unpack()

    def introspect(self, path):
        """The children of an object, and the types of the members of its interfaces."""
        node = Gio.DBusNodeInfo.new_for_xml(self.call(path, "org.freedesktop.DBus.Introspectable", "Introspect")[0])
        members = {}
        for info in node.interfaces:
            members |= {f"{info.name}.{m.name}": "".join(arg.signature for arg in m.in_args) for m in info.methods}
            members |= {f"{info.name}.{p.name}": p.signature for p in info.properties}
        return {"children": sorted(child.path for child in node.nodes), "members": members}

    def register(self, console, fd):
        fds = Gio.UnixFDList()
        self.call(f"{ROOT}/Console_{console}", PREFIX + "Console", "RegisterListener", "h", [fds.append(fd)], fds)

    def register_socket(self, console):
        ours, theirs = socket.socketpair()
        with theirs:
            self.register(console, theirs.fileno())
        return ours

    def listen(self, console, kind):
        self.listeners.append(Listener(self.register_socket(console), kind))
        return len(self.listeners) - 1

    def save(self, index, what, path):
        """Writes a listener's "pixels" or "cursor" to a file, and returns the size of its picture."""
        with open(path, "wb") as file:
            file.write(getattr(self.listeners[index], what) or b"")
        return self.listeners[index].size

    def calls(self, index):
        return self.listeners[index].calls

    def hold(self, index):
        self.listeners[index].held = []

    def resume(self, index):
        listener = self.listeners[index]
        for invocation in listener.held:
            invocation.return_value(None)
        listener.held = None

    def close(self, index):
        self.listeners[index].connection.close_sync(None)

    def change_map(self, index):
        """Tries each way of changing a listener's shared memory, and returns those that work."""
        fd = self.listeners[index].map_fd
        ways = {
            "shrink": lambda: os.ftruncate(fd, 0),
            "grow": lambda: os.ftruncate(fd, 1 << 30),
            "write": lambda: os.pwrite(fd, b"x", 0),
            "map": lambda: mmap.mmap(fd, 4096),
        }
        worked = []
        for name, way in ways.items():
            try:
                way()
                worked.append(name)
            except PermissionError:
                pass
        return worked

    def press_from_many(self, count, qnum):
        """Joins the bus this many times more, and holds a key down through each connection."""
        for _ in range(count):
            self.others.append(Client(self.address))
            self.others[-1].call(ROOT + "/Console_0", PREFIX + "Keyboard", "Press", "u", [qnum])

    def register_pipe(self):
        self.register(0, os.pipe()[0])

    def register_raw(self, chunks=(), fds_per_chunk=0):
        """Registers a listener that does nothing but send these pieces of Latin-1 text."""
        self.sockets.append(self.register_socket(0))
        try:
            for chunk in chunks:
                socket.send_fds(self.sockets[-1], [chunk.encode("latin-1")], [0] * fds_per_chunk)
        except ConnectionError:
            pass


def main():
    client = Client(sys.argv[1])
    loop = GLib.MainLoop()

    def on_input(channel, _condition):
        line = channel.readline()
        if not line:
            return loop.quit()
        command, *args = json.loads(line)
        try:
            answer = {"result": getattr(client, command)(*args)}
        except Exception as error:
            answer = {"error": getattr(error, "message", repr(error)).removeprefix("GDBus.Error:")}
        print(json.dumps(answer), flush=True)
        return True

    # The low priority lets calls and signals that have come be handled before the next command.
    GLib.io_add_watch(GLib.IOChannel.unix_new(0), GLib.PRIORITY_LOW, GLib.IO_IN | GLib.IO_HUP, on_input)
    loop.run()


main()
