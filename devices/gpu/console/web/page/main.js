/** Shows the state of the connection, and makes the toolbar work. */
import { Connection } from "./connection.js";
import { findUntypable, typeText } from "./typing.js";

/** What stands in for the screen in each state but "showing". */
const NOTICES = {
  "connecting": ["Connecting", ""],
  "no-guest": ["No guest is running", "The back end is ready. The screen appears here when a VM connects to it."],
  "off": ["This monitor is off", "The guest has not turned it on yet, or has put it to sleep."],
  "refused": ["The back end has no room for this viewer", "Close another viewer. This page keeps trying."],
  "gone": ["The back end is not answering", "It has stopped, or cannot be reached. This page reconnects by itself."],
  "expired": ["This link has expired", "The back end has started again with a new secret. Open its new URL."],
};

const $ = (selector) => document.querySelector(selector);
const connection = new Connection($("#screen"), render);
let fit = true;
/** Aborts the text that is being typed. */
let typing;
/** The noVNC whose screen has been given the focus. */
let focused;

function stateName() {
  const { state, absence, monitor, rfb, refused } = connection;
  if (!state) return absence;
  if (!state.attached) return "no-guest";
  if (!rfb) return refused ? "refused" : "connecting";
  return state.monitors[monitor] ? "showing" : "off";
}

function render() {
  const { state, monitor, rfb } = connection;
  const name = stateName();
  const size = state?.monitors[monitor];
  const keyboard = Boolean(state?.characters);
  const takesKeys = keyboard && state.attached && rfb !== undefined;

  document.body.dataset.state = name;
  document.body.classList.toggle("keyboard", keyboard);
  document.body.classList.toggle("tablet", Boolean(state?.tablet));
  const [title, detail] = NOTICES[name] ?? ["", ""];
  $("#notice h2").textContent = title;
  $("#notice p").textContent = name === "off" && keyboard ? `${detail} A key may wake it.` : detail;
  document.title = title ? `${title} · vhostkit` : "vhostkit console";

  renderMonitors(state?.monitors ?? [], monitor);
  $("#size").textContent = size && state.monitors.length === 1 ? describe(size) : "";
  $("#limits").hidden = !state || keyboard && state.tablet;
  $("#limits").textContent = keyboard ? "No pointer" : state?.tablet ? "No keyboard" : "View only";
  $("#limits").title = `The back end was started without ${
    [!keyboard && "--keyboard-socket", !state?.tablet && "--tablet-socket"].filter(Boolean).join(" and ")
  }`;
  $("#paste").disabled = $("#ctrl-alt-del").disabled = $("#type").disabled = !takesKeys || typing !== undefined;
  $("#screenshot").disabled = !size || !rfb;
  $("#fit").ariaPressed = String(fit);
  $("#actual").ariaPressed = String(!fit);
  $("#progress").hidden = !typing;
  document.body.classList.toggle("picture", Boolean(size));

  // The rest of a text must not reach the next guest.
  if (!takesKeys) typing?.abort();
  if (!rfb) return;
  if (rfb.scaleViewport !== fit) rfb.scaleViewport = fit;
  // A viewer without a keyboard leaves Tab and the browser's shortcuts alone.
  rfb.focusOnClick = keyboard;
  if (focused !== rfb && takesKeys) {
    focused = rfb;
    Object.assign($("#screen > :last-child canvas"), { tabIndex: 0, role: "application" })
      .ariaLabel = "The guest's screen. Ctrl+Alt+G frees the keyboard.";
    if (document.activeElement === document.body) rfb.focus();
  }
}

function renderMonitors(monitors, chosen) {
  const select = $("#monitor");
  select.hidden = monitors.length < 2;
  select.length = monitors.length;
  monitors.forEach((size, id) => select.options[id].text = `Monitor ${id + 1} · ${size ? describe(size) : "off"}`);
  select.selectedIndex = chosen;
}

function describe({ width, height }) {
  return `${width} × ${height}`;
}

function focusGuest() {
  if (connection.rfb?.focusOnClick) connection.rfb.focus({ preventScroll: true });
}

/** After a click the guest has the keyboard again. Someone who works the toolbar by keys stays in it. */
function onPress(selector, action) {
  $(selector).addEventListener("click", (event) => {
    if (event.detail > 0) focusGuest();
    action();
  });
}

function setFit(value) {
  fit = value;
  render();
}

function saveScreenshot() {
  const time = new Date().toLocaleString("sv").replace(/\W/g, "-");
  const download = `monitor-${connection.monitor + 1}-${time}.png`;
  connection.rfb.toBlob((blob) => {
    const href = URL.createObjectURL(blob);
    Object.assign(document.createElement("a"), { href, download }).click();
    URL.revokeObjectURL(href);
  });
}

async function typePasted() {
  const text = $("textarea").value.normalize();
  const { characters } = connection.state;
  const missing = findUntypable(text, characters);
  if (missing) {
    const code = missing.codePointAt(0).toString(16).toUpperCase().padStart(4, "0");
    $("#problem").textContent = `Nothing was typed: the guest has no key for ${missing} (U+${code}).`;
    return;
  }
  $("dialog").close();
  focusGuest();
  typing = new AbortController();
  render();
  await typeText(connection.rfb, text, characters, typing.signal, (share) => $("progress").value = share);
  typing = undefined;
  render();
}

onPress("#paste", () => $("dialog").showModal());
onPress("#ctrl-alt-del", () => connection.rfb.sendCtrlAltDel());
onPress("#screenshot", saveScreenshot);
onPress("#fit", () => setFit(true));
onPress("#actual", () => setFit(false));
onPress("#stop", () => typing?.abort());
onPress("#full-screen", () => {
  if (document.fullscreenElement) document.exitFullscreen();
  else document.documentElement.requestFullscreen();
});
$("#full-screen").hidden = !document.fullscreenEnabled;
document.addEventListener("fullscreenchange", () => {
  $("#full-screen").ariaPressed = String(document.fullscreenElement !== null);
  // Where the browser allows it, Escape and Alt+Tab then go to the guest. Holding Escape leaves full screen.
  if (document.fullscreenElement && connection.rfb?.focusOnClick) navigator.keyboard?.lock().catch(() => {});
  else navigator.keyboard?.unlock();
});
$("#monitor").addEventListener("change", ({ target }) => connection.show(target.selectedIndex));
// A click beside the screen, or on the notice of a sleeping monitor, gives the guest the keyboard too.
$("main").addEventListener("click", focusGuest);

$("#type").addEventListener("click", typePasted);
$("#cancel").addEventListener("click", () => $("dialog").close());
$("textarea").addEventListener("input", () => $("#problem").textContent = "");
$("dialog").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  $("#type").click();
});
// The text may be a password.
$("dialog").addEventListener("close", () => $("textarea").value = $("#problem").textContent = "");

// The guest gets every other key, Tab too. QEMU's windows have the same way out.
$("#screen").addEventListener("keydown", (event) => {
  if (event.code !== "KeyG" || !event.ctrlKey || !event.altKey) return;
  event.preventDefault();
  event.stopPropagation();
  $("nav button:enabled").focus();
}, { capture: true });
// noVNC releases the keys that are held only when the whole window loses the focus.
$("#screen").addEventListener("focusout", () => dispatchEvent(new Event("blur")));

render();
