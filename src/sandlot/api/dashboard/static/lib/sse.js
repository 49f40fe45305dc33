// Server-sent events over fetch, because EventSource cannot send an Authorization header.

import { ApiError, send } from "./api.js";

const IDLE_TIMEOUT = 40_000; // ms; the server sends a comment every 15 s

/** Yields batches of `{type, data}` as they arrive. The first batch is empty, and signals that the stream is open. */
export async function* streamEvents(path, query, signal) {
  const controller = new AbortController();
  const options = { query: { ...query, follow: true }, signal: AbortSignal.any([signal, controller.signal]) };
  let watchdog = setTimeout(() => controller.abort(), IDLE_TIMEOUT);
  try {
    const reader = (await send("GET", path, options)).body.pipeThrough(new TextDecoderStream()).getReader();
    yield [];
    for (let pending = "", read; !(read = await reader.read()).done; ) {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => controller.abort(), IDLE_TIMEOUT);
      const blocks = (pending + read.value).split("\n\n");
      pending = blocks.pop();
      const events = blocks.map(parse).filter(Boolean);
      yield events.filter((it) => it.type !== "error");
      if (events.at(-1)?.type === "error") throw new ApiError(500, events.at(-1).data);
    }
  } catch (error) {
    throw error instanceof ApiError || signal.aborted ? error : new ApiError(0);
  } finally {
    clearTimeout(watchdog);
    controller.abort();
  }
}

function parse(block) {
  const field = (name) => block.split("\n").find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2);
  return field("data") && { type: field("event"), data: JSON.parse(field("data")) };
}
