// The Terminal tab: xterm.js over the API's terminal WebSocket. A browser tab reconnects to the same shell.

import { urlWithTicket } from "../lib/api.js";
import { setChildren, h } from "../lib/dom.js";
import { muted, status } from "../components/elements.js";
import { button } from "../components/buttons.js";
import { errorState } from "../components/placeholders.js";

const [INPUT, OUTPUT, RESIZE, EXIT] = [1, 2, 3, 4];
const MAX_BACKLOG = 8 << 20; // bytes. Browser WebSockets have no backpressure, so output beyond this is dropped.
const MAX_ATTEMPTS = 6;
const THEME = {
  background: "#141413", foreground: "#e6e4df", cursor: "#e9b658", selectionBackground: "#4a463c",
  red: "#f08579", green: "#7ccf94", yellow: "#e9b658", blue: "#82b1f0", magenta: "#d0a0e8", cyan: "#72ccd0",
  brightBlack: "#8f8c84", brightRed: "#f7a59c", brightGreen: "#9be0ae", brightYellow: "#f3cf8b",
  brightBlue: "#a5c8f7", brightMagenta: "#e0bdf2", brightCyan: "#9adfe2",
};

let stylesheetLoaded;

function loadXterm() {
  stylesheetLoaded ??= new Promise((done) => document.head.append(h("link", { rel: "stylesheet", href: "xterm/xterm.css", onload: done, onerror: done })));
  return Promise.all([import("../xterm/xterm.js"), import("../xterm/addon-fit.js"), stylesheetLoaded])
    .then(([{ Terminal }, { FitAddon }]) => ({ Terminal, FitAddon }));
}

export function terminalTab({ id, assertStateUnchanged, signal }) {
  const screen = h("div", { class: "terminal-screen" });
  const state = h("span", { class: "actions", role: "status" }, status("creating", "Connecting"));
  const screenReader = h("input", { type: "checkbox" });
  const bar = h("div", { class: "card-head" },
    state,
    h("span", { class: "from-s" }, muted(h("kbd", {}, "Ctrl+F6"), " leaves the terminal")),
    h("label", { class: "choice muted" }, screenReader, "Screen reader"));
  const element = h("div", { class: "card console" }, bar, screen);

  function open({ Terminal, FitAddon }) {
    if (signal.aborted) return;
    const fontFamily = getComputedStyle(screen).fontFamily;
    const terminal = new Terminal({ fontFamily, fontSize: 13, lineHeight: 1.2, scrollback: 5000, theme: THEME });
    const fitter = new FitAddon();
    const resizeObserver = new ResizeObserver(() => fitter.fit());
    terminal.loadAddon(fitter);
    terminal.open(screen.appendChild(h("div", {})));
    fitter.fit();
    resizeObserver.observe(screen);
    terminal.attachCustomKeyEventHandler((event) => {
      if (!event.ctrlKey || event.key !== "F6") return true;
      event.preventDefault();
      screenReader.focus();
      return false;
    });
    screenReader.onchange = () => (terminal.options.screenReaderMode = screenReader.checked);
    signal.addEventListener("abort", () => {
      resizeObserver.disconnect();
      terminal.dispose();
    });
    attach(terminal, id, assertStateUnchanged, signal, (...children) => setChildren(state, children));
    terminal.focus();
  }
  const missing = new Error("xterm.js did not load. Check the connection, and that Sandlot was installed with pip.");
  loadXterm().then(open, () => setChildren(element, errorState(missing, () => location.reload())));
  return element;
}

function sessionName(id, fresh) {
  const storageKey = `sandlot.terminal.${id}`;
  if (fresh || !sessionStorage.getItem(storageKey)) sessionStorage.setItem(storageKey, `ui-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`);
  return sessionStorage.getItem(storageKey);
}

function attach(terminal, id, assertStateUnchanged, signal, showStatus) {
  let socket;
  let failures = 0;
  const send = (kind, data) => socket?.readyState === WebSocket.OPEN && socket.send(encodeFrame(kind, data));
  const resize = () => send(RESIZE, Uint8Array.of(terminal.cols >> 8, terminal.cols, terminal.rows >> 8, terminal.rows));
  const reconnectButton = (text) => button(text, () => {
    failures = 0;
    terminal.focus();
    return connect();
  }, { kind: "small" });

  function onDisconnect(error) {
    if (signal.aborted) return;
    // While the server is unreachable, keep retrying, as the rest of the page does.
    if (failures >= MAX_ATTEMPTS && error.status !== 0) return showStatus(status("failed", error.message || "Disconnected"), reconnectButton("Reconnect"));
    showStatus(status("creating", "Reconnecting"));
    setTimeout(connect, Math.min(250 * 2 ** failures++, 4000));
  }

  async function connect() {
    const write = writer(terminal);
    let url;
    try {
      await assertStateUnchanged();
      url = await urlWithTicket(`/sandboxes/${id}/sessions/${sessionName(id)}`, { cols: terminal.cols, rows: terminal.rows }, signal);
    } catch (error) {
      return onDisconnect(error);
    }
    socket = new WebSocket(url.href.replace(/^http/, "ws"));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      terminal.reset(); // the server replays recent output
      showStatus(status("running", "Connected"));
      resize();
    };
    socket.onclose = (event) => onDisconnect(new Error(event.reason));
    socket.onmessage = ({ data }) => {
      const view = new DataView(data);
      failures = 0;
      if (view.getUint8(0) === OUTPUT) write(new Uint8Array(data, 1));
      if (view.getUint8(0) !== EXIT) return;
      socket.onclose = null;
      sessionName(id, true);
      showStatus(status("stopped", `Exited with code ${view.getInt32(1)}`), reconnectButton("New shell"));
    };
  }

  terminal.onData((text) => send(INPUT, new TextEncoder().encode(text)));
  terminal.onBinary((text) => send(INPUT, Uint8Array.from(text, (char) => char.charCodeAt(0))));
  terminal.onResize(resize);
  signal.addEventListener("abort", () => socket?.close());
  connect();
}

function encodeFrame(kind, data) {
  const frame = new Uint8Array(1 + data.length);
  frame[0] = kind;
  frame.set(data, 1);
  return frame;
}

function writer(terminal) {
  let backlog = 0;
  let dropping = false;
  return (data) => {
    if (backlog > MAX_BACKLOG) {
      if (!dropping) terminal.write("\r\n\x1b[7m Output arrived too fast, so some was dropped. \x1b[0m\r\n");
      dropping = true;
      return;
    }
    dropping = false;
    backlog += data.length;
    terminal.write(data, () => (backlog -= data.length));
  };
}
