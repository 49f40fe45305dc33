// File uploads and downloads. Files are streamed, not held in memory, and are never rendered as a page.

import { ApiError, send, urlWithTicket, urlOf } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, escapeControls } from "../lib/format.js";
import { session } from "../lib/session.js";
import { showNotification, toast } from "../components/toasts.js";

const LARGE_FILE_BYTES = 32 << 20;

let activeTransfers = 0;
let uploads = Promise.resolve(); // uploads run one at a time, to leave connections free for other requests

addEventListener("beforeunload", (event) => activeTransfers && event.preventDefault());

/** Runs `transfer(signal, report)` with a notification that shows its progress and a cancel button. */
async function withProgress(verb, name, size, transfer) {
  const cancel = new AbortController();
  const bar = h("progress", { max: size || 1, value: 0, "aria-label": `${verb} of ${name}` });
  const progressText = h("small", { "aria-live": "off" }, "Waiting");
  const element = showNotification(verb.toLowerCase(), "", [h("bdi", {}, name), bar, progressText], () => {
    cancel.abort();
    element.remove();
  }, `Cancel the ${verb.toLowerCase()} of ${name}`);
  activeTransfers++;
  try {
    await transfer(cancel.signal, (done) => {
      bar.value = done;
      progressText.textContent = `${bytes(done)} of ${bytes(size)}`;
    });
    toast(`${verb}ed ${name}`);
  } catch (error) {
    if (!cancel.signal.aborted) toast(`The ${verb.toLowerCase()} of ${name} failed. ${error.message}`, "bad");
  } finally {
    activeTransfers--;
    element.remove();
  }
}

export function upload(id, path, file) {
  const previous = uploads;
  const url = urlOf(`/sandboxes/${id}/files/content`, { path });
  return (uploads = withProgress("Upload", escapeControls(file.name), file.size, (signal, report) => previous.then(() => put(url, file, signal, report))));
}

// Uses XMLHttpRequest, because fetch does not report upload progress.
function put(url, file, signal, report) {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", url);
    request.setRequestHeader("Authorization", `Bearer ${session.token}`);
    request.responseType = "json";
    request.upload.onprogress = (event) => report(event.loaded);
    request.onloadend = () => (request.status === 200 ? resolve() : reject(new ApiError(request.status, request.response)));
    signal.addEventListener("abort", () => request.abort());
    request.send(file);
  });
}

/** Streams a large file to disk with a progress bar, if the browser supports that. Otherwise starts a normal download. */
export async function download(id, { name, path, size }) {
  const [route, query] = [`/sandboxes/${id}/files/content`, { path }];
  if (size >= LARGE_FILE_BYTES && window.showSaveFilePicker) {
    const file = await showSaveFilePicker({ suggestedName: name });
    return void withProgress("Download", escapeControls(name), size, async (signal, report) => {
      let done = 0;
      const counter = new TransformStream({
        transform(chunk, next) {
          report((done += chunk.length));
          next.enqueue(chunk);
        },
      });
      await (await send("GET", route, { query, signal })).body.pipeThrough(counter).pipeTo(await file.createWritable(), { signal });
    });
  }
  await (await send("GET", route, { query })).body.cancel(); // check first: a failed browser download shows no reason
  h("a", { href: await urlWithTicket(route, query), download: name }).click();
}
