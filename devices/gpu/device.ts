/** Builds the parts of one GPU, and connects them to the device's hooks. */
import type { Connection, Device, Fd } from "../../mod.ts";
import { commandTable } from "./command_table.ts";
import { commands2d } from "./commands_2d.ts";
import { commands3d } from "./commands_3d.ts";
import { ControlQueue } from "./control_queue.ts";
import { cursorQueue } from "./cursor_queue.ts";
import { DisplayChannel } from "./display_channel.ts";
import { defaultMemoryLimit } from "./memory_limit.ts";
import { Monitors } from "./monitors.ts";
import { Presenter } from "./presenter.ts";
import { Config, VIRTIO_GPU_F_EDID, VIRTIO_GPU_F_VIRGL } from "./protocol.ts";
import type { Size } from "./rect.ts";
import type { Renderer } from "./renderer.ts";
import { Resources } from "./resource.ts";
import { Screen } from "./screen.ts";
import type { LatestScreen } from "./screen_view.ts";

const VIRTIO_ID_GPU = 16;

const CONTROL_QUEUE = 0;

export interface GpuSetup {
  readonly renderer: Renderer | undefined;
  readonly scanouts: number | undefined;
  readonly size: Size;
  readonly maxMemoryBytes: number | undefined;
  readonly headless: boolean;
  readonly onTrace?: (line: string) => void;
  readonly view: LatestScreen;
  /** It never throws. */
  report(error: unknown): void;
}

/** A GPU for one front end. Its screen keeps the last picture after the front end has left. */
export function createGpu(connection: Connection, setup: GpuSetup): Device {
  const { renderer, view, report } = setup;
  const monitors = new Monitors(setup.scanouts, setup.size);
  const resources = new Resources(() =>
    setup.maxMemoryBytes ?? defaultMemoryLimit(monitors.mostPixels, renderer ? "virgl" : "plain")
  );
  const screen: Screen = new Screen({
    resized(id) {
      presenter.resized(id);
      view.resized(id);
    },
    damaged(id, rect) {
      presenter.damaged(id, rect);
      view.damaged(id, rect);
    },
    cursorChanged(id) {
      presenter.cursorChanged(id);
      view.cursorChanged(id);
    },
  });
  const presenter = new Presenter(screen, () => connection.queues[CONTROL_QUEUE].wake());
  const commands = commandTable({
    ...commands2d({ resources, screen, monitors, renderer, bufferAt: (spans) => connection.bufferAt(spans) }),
    ...renderer && commands3d(resources, renderer),
  });
  const control = new ControlQueue({ commands, screen, presenter, renderer, report });
  let display: Disposable | undefined;
  let memoryChanged = false;

  function setDisplay(socket: Fd | undefined): void {
    const options = { onError: report, onTrace: setup.onTrace };
    const channel = socket && !setup.headless ? new DisplayChannel(socket, options) : undefined;
    display?.[Symbol.dispose]();
    // Even an unused socket stays open, because QEMU reads a closed one in an endless loop.
    display = channel ?? socket;
    if (socket) monitors.allowAllScanouts();
    monitors.setChannel(channel);
    presenter.setChannel(channel);
  }

  function dropResources(): void {
    resources.clear();
    renderer?.reset();
  }

  /**
   * Gives virgl the new addresses of the backings, but only while the control queue runs. virgl writes to some backings
   * as it gets them. If the guest has rebooted, those pages hold other data, and only the queue's start shows a reboot.
   */
  function applyMemoryChange(): void {
    if (!memoryChanged || !connection.queues[CONTROL_QUEUE].enabled) return;
    memoryChanged = false;
    resources.memoryChanged();
  }

  view.attach(screen);
  return {
    deviceId: VIRTIO_ID_GPU,
    queues: [control, cursorQueue({ resources, screen, monitors, report })],
    features: VIRTIO_GPU_F_EDID | (renderer ? VIRTIO_GPU_F_VIRGL : 0n),
    config: Config.encode({ num_scanouts: monitors.count, num_capsets: renderer?.capsets.length ?? 0 }),
    // Only events_clear is writable, and no event is ever raised here: QEMU does that itself.
    onConfigWrite() {},
    beforeMessage(message) {
      if (message.name !== "GPU_SET_SOCKET") return;
      setDisplay(message.takeFd());
      return "handled";
    },
    onQueueEnable({ index }) {
      if (index !== CONTROL_QUEUE) return;
      applyMemoryChange();
      presenter.setEnabled(true);
    },
    onQueueDisable(queue) {
      if (queue.index !== CONTROL_QUEUE) return;
      presenter.setEnabled(false);
      control.onDisable(queue);
    },
    onMemoryChange() {
      memoryChanged = true;
      applyMemoryChange();
    },
    onReset() {
      screen.clear();
      dropResources();
    },
    onClose() {
      setDisplay(undefined);
      dropResources();
      view.detach();
    },
  };
}
