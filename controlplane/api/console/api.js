// The server's API, and what is known of the server.

import { ask, h } from "./dom.js";

/** @typedef {{time: string, kind: string, call?: number, group?: string, user?: string, from?: string, detail?: string}} ServerEvent */
/** @typedef {{node?: string, index: number, counts: Record<string, number>, drops: Record<string, number>, busy_seconds: number, grant_seconds: number}} Worker */
/**
 * @typedef {object} Status
 * @property {string} domain
 * @property {number} uptime_seconds
 * @property {boolean} read_only
 * @property {boolean} healthy
 * @property {boolean} link_up
 * @property {boolean} durable
 * @property {string | null} store_error
 * @property {{cause: string}[]} overloads
 * @property {Record<string, number>} gauges
 * @property {Worker[]} workers
 */

export const server = {
  token: sessionStorage.getItem("token") ?? "",
  /** @type {Status | undefined} */
  status: undefined,
  /** How far its clock is ahead of ours, in milliseconds. */
  skew: 0,
};

export class Unauthorised extends Error {}

/**
 * Sends a request to the API. An error's cause is the field that it is about.
 * @param {string} path
 * @param {RequestInit} options
 */
export async function send(path, options) {
  const response = await fetch(`api/v1/${path}`, { ...options, headers: { Authorization: `Bearer ${server.token}` } });
  // The header has whole seconds, so a small difference says nothing.
  const skew = Date.parse(response.headers.get("Date") ?? "") - Date.now();
  server.skew = Math.abs(skew) > 3000 ? skew : 0;
  if (response.ok) return response;
  const problem = await response.json();
  throw new (response.status === 401 ? Unauthorised : Error)(problem.error, { cause: problem.field });
}

/**
 * @template T
 * @param {string} path
 * @param {string} method
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function request(path, method = "GET", body) {
  const response = await send(path, {
    method,
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(method === "GET" ? 5000 : 60000),
  });
  return JSON.parse((await response.text()) || "null");
}

/**
 * An ID without what all of ours have in common.
 * @param {string | undefined} id
 */
export function short(id = "") {
  const ending = `@${server.status?.domain}`;
  return (id.endsWith(ending) ? id.slice(0, -ending.length) : id).replace(/^sip:/, "");
}

/**
 * A button that asks first, and then sends DELETE. A read-only token gets none.
 * @param {string} verb
 * @param {string} question
 * @param {string} path
 */
export function action(verb, question, path) {
  const onclick = () => ask(question, [], verb, () => request(path, "DELETE"));
  return (
    !server.status?.read_only &&
    h("button", { type: "button", class: "danger", "aria-label": question, "data-key": path, onclick }, verb)
  );
}
