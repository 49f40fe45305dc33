// The Logs tab: live output of a sandbox's background commands.

import { sleep } from "../lib/time.js";
import { setChildren, h } from "../lib/dom.js";
import { bytes } from "../lib/format.js";
import { whileVisible } from "../lib/events.js";
import { streamEvents } from "../lib/sse.js";
import { status } from "../components/elements.js";
import { logViewer } from "../components/log-viewer.js";
import { searchBox } from "../components/search.js";
import { emptyState, errorState, skeleton } from "../components/placeholders.js";

const TAIL = 1000;

export function logsTab({ id, assertStateUnchanged, signal }) {
  const lines = logViewer("Logs");
  const state = h("span", { role: "status" });
  const bar = h("div", { class: "card-head" }, state, searchBox("Filter lines", "", lines.filter));
  const element = h("div", { class: "card console" }, skeleton());
  const placeholder = emptyState("lines", "No output yet", "Output from background commands appears here. Terminal output does not.");
  let ended = false;

  async function read(readSignal) {
    let hasOutput = false;
    await assertStateUnchanged();
    for await (const batch of streamEvents(`/sandboxes/${id}/logs`, { tail: TAIL }, readSignal)) {
      if (!hasOutput) lines.clear();
      const newLines = batch.filter((it) => it.type === "line").flatMap(({ data }) => [
        ...(data.skipped_bytes ? [{ text: `${bytes(data.skipped_bytes)} of earlier output is no longer kept`, kind: "note" }] : []),
        { text: data.text, kind: data.source },
      ]);
      lines.add(newLines);
      hasOutput ||= newLines.length > 0;
      ended ||= batch.at(-1)?.type === "end";
      if (state.dataset.ended !== String(ended)) setChildren(state, ended ? status("stopped", "Ended") : status("running", "Following"));
      state.dataset.ended = ended;
      setChildren(element, bar, hasOutput ? lines : placeholder);
    }
  }

  async function follow() {
    while (!signal.aborted && !ended) {
      try {
        await whileVisible(signal, read);
      } catch (error) {
        if (error.status) return setChildren(element, errorState(error, () => void follow()));
        delete state.dataset.ended;
        setChildren(state, status("creating", "Reconnecting"));
        await sleep(2);
      }
    }
  }
  follow();
  return element;
}
