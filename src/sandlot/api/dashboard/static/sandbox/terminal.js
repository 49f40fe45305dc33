// A shell in xterm.js, over the API's terminal WebSocket. The same tab gets the same shell again.

import { ticketed } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { muted, status } from "../parts/blocks.js";
import { button } from "../parts/buttons.js";
import { failure } from "../parts/states.js";

const [INPUT, OUTPUT, RESIZE, EXIT] = [1, 2, 3, 4];
const BACKLOG = 8 << 20; // bytes. A browser cannot slow a WebSocket down, so beyond this output is dropped.
const ATTEMPTS = 6;
const THEME = {
  background: "#141413", foreground: "#e6e4df", cursor: "#e9b658", selectionBackground: "#4a463c",
  red: "#f08579", green: "#7ccf94", yellow: "#e9b658", blue: "#82b1f0", magenta: "#d0a0e8", cyan: "#72ccd0",
  brightBlack: "#8f8c84", brightRed: "#f7a59c", brightGreen: "#9be0ae", brightYellow: "#f3cf8b",
  brightBlue: "#a5c8f7", brightMagenta: "#e0bdf2", brightCyan: "#9adfe2",
};

let styled;

function library() {
  styled ??= new Promise((done) => document.head.append(h("link", { rel: "stylesheet", href: "xterm/xterm.css", onload: done, onerror: done })));
  return Promise.all([import("../xterm/xterm.js"), import("../xterm/addon-fit.js"), styled])
    .then(([{ Terminal }, { FitAddon }]) => ({ Terminal, FitAddon }));
}

export function terminalTab({ id, steady, signal }) {
  const screen = h("div", { class: "screen" });
  const state = h("span", { class: "actions", role: "status" }, status("creating", "Connecting"));
  const reader = h("input", { type: "checkbox" });
  const bar = h("div", { class: "card-head" },
    state,
    h("span", { class: "from-s" }, muted(h("kbd", {}, "Ctrl+F6"), " leaves the terminal")),
    h("label", { class: "choice muted" }, reader, "Screen reader"));
  const element = h("div", { class: "card console" }, bar, screen);

  function open({ Terminal, FitAddon }) {
    if (signal.aborted) return;
    const fontFamily = getComputedStyle(screen).fontFamily;
    const terminal = new Terminal({ fontFamily, fontSize: 13, lineHeight: 1.2, scrollback: 5000, theme: THEME });
    const fitter = new FitAddon();
    const sizes = new ResizeObserver(() => fitter.fit());
    terminal.loadAddon(fitter);
    terminal.open(screen.appendChild(h("div", {})));
    fitter.fit();
    sizes.observe(screen);
    terminal.attachCustomKeyEventHandler((event) => {
      if (!event.ctrlKey || event.key !== "F6") return true;
      event.preventDefault();
      reader.focus();
      return false;
    });
    reader.onchange = () => (terminal.options.screenReaderMode = reader.checked);
    signal.addEventListener("abort", () => {
      sizes.disconnect();
      terminal.dispose();
    });
    attach(terminal, id, steady, signal, (...news) => fill(state, news));
    terminal.focus();
  }
  const missing = new Error("xterm.js did not load. Check the connection, and that Sandlot was installed with pip.");
  library().then(open, () => fill(element, failure(missing, () => location.reload())));
  return element;
}

function sessionName(id, fresh) {
  const item = `sandlot.terminal.${id}`;
  if (fresh || !sessionStorage.getItem(item)) sessionStorage.setItem(item, `ui-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`);
  return sessionStorage.getItem(item);
}

function attach(terminal, id, steady, signal, report) {
  let socket;
  let failures = 0;
  const send = (kind, data) => socket?.readyState === WebSocket.OPEN && socket.send(message(kind, data));
  const resize = () => send(RESIZE, Uint8Array.of(terminal.cols >> 8, terminal.cols, terminal.rows >> 8, terminal.rows));
  const again = (text) => button(text, () => {
    failures = 0;
    terminal.focus();
    return connect();
  }, { kind: "small" });

  function lost(error) {
    if (signal.aborted) return;
    // While the whole server is away it goes on trying, as the rest of the page does.
    if (failures >= ATTEMPTS && error.status !== 0) return report(status("failed", error.message || "Disconnected"), again("Reconnect"));
    report(status("creating", "Reconnecting"));
    setTimeout(connect, Math.min(250 * 2 ** failures++, 4000));
  }

  async function connect() {
    const write = writer(terminal);
    let url;
    try {
      await steady();
      url = await ticketed(`/sandboxes/${id}/sessions/${sessionName(id)}`, { cols: terminal.cols, rows: terminal.rows }, signal);
    } catch (error) {
      return lost(error);
    }
    socket = new WebSocket(url.href.replace(/^http/, "ws"));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      terminal.reset(); // the server starts with the recent output
      report(status("running", "Connected"));
      resize();
    };
    socket.onclose = (event) => lost(new Error(event.reason));
    socket.onmessage = ({ data }) => {
      const view = new DataView(data);
      failures = 0;
      if (view.getUint8(0) === OUTPUT) write(new Uint8Array(data, 1));
      if (view.getUint8(0) !== EXIT) return;
      socket.onclose = null;
      sessionName(id, true);
      report(status("stopped", `Exited with code ${view.getInt32(1)}`), again("New shell"));
    };
  }

  terminal.onData((text) => send(INPUT, new TextEncoder().encode(text)));
  terminal.onBinary((text) => send(INPUT, Uint8Array.from(text, (char) => char.charCodeAt(0))));
  terminal.onResize(resize);
  signal.addEventListener("abort", () => socket?.close());
  connect();
}

function message(kind, data) {
  const whole = new Uint8Array(1 + data.length);
  whole[0] = kind;
  whole.set(data, 1);
  return whole;
}

function writer(terminal) {
  let backlog = 0;
  let dropping = false;
  return (data) => {
    if (backlog > BACKLOG) {
      if (!dropping) terminal.write("\r\n\x1b[7m Output came too fast, and some is left out. \x1b[0m\r\n");
      dropping = true;
      return;
    }
    dropping = false;
    backlog += data.length;
    terminal.write(data, () => (backlog -= data.length));
  };
}
