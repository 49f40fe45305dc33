// Client for the native API. Paths are relative to /v1.

import { syncClock } from "./time.js";
import { capitalize } from "./format.js";
import { session } from "./session.js";

/** A failed request. `status` is 0 if there was no response. */
export class ApiError extends Error {
  constructor(status, body) {
    super(capitalize(body?.message ?? (status ? `the server returned HTTP ${status}.` : "the server cannot be reached.")));
    Object.assign(this, { status, code: body?.code, field: body?.field });
  }
}

function apiPath(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => [value ?? []].flat().map((it) => [name, it]));
  return `/v1${path}${pairs.length ? `?${new URLSearchParams(pairs)}` : ""}`;
}

export const urlOf = (path, query) => new URL(`..${apiPath(path, query)}`, location.href);

/** Returns the Response, or throws ApiError. If `key` is null, no Authorization header is sent. */
export async function send(method, path, { query, body, signal, headers = {}, key = session.token } = {}) {
  const response = await fetch(urlOf(path, query), {
    method,
    signal,
    body: body && JSON.stringify(body),
    headers: key ? { ...headers, Authorization: `Bearer ${key}` } : headers,
    cache: "no-store",
    credentials: "same-origin", // for a reverse proxy that has its own authentication
  }).catch((error) => {
    throw signal?.aborted ? error : new ApiError(0);
  });
  syncClock(response.headers.get("date"));
  if (response.ok) return response;
  if (response.status === 401 && key && key === session.token) {
    session.end("Your session has expired, or its key was revoked.");
  }
  throw new ApiError(response.status, await response.json().catch(() => null));
}

export async function requestJson(method, path, options) {
  const response = await send(method, path, options);
  return response.status === 204 ? null : response.json();
}

/** Returns a single-use URL that needs no Authorization header, for WebSockets and browser downloads. */
export async function urlWithTicket(path, query, signal) {
  const { ticket } = await requestJson("POST", "/tickets", { body: { url: apiPath(path, query) }, signal });
  return urlOf(path, { ...query, ticket });
}
