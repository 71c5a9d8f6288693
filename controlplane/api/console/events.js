// The server's latest events, and their words. They are polled, since a stream would hold one of the six
// connections that a browser's tabs share, and would fall silent unnoticed when the network is cut.

import { called, readable, request } from "./api.js";
import { h } from "./dom.js";

/** @typedef {import("./api.js").ServerEvent} ServerEvent */

const KEPT = 2000;
/** How many of the entries that a list has gained or lost are shown. */
const MOST_ENTRIES = 50;
/** The kind of the mark that stands where events were missed. */
export const GAP = "gap";
/** The words for the kinds whose names do not say enough. @type {Record<string, string>} */
const WORDS = {
  cancelled: "emergency or imminent peril ended",
  "floor-queued": "waiting for the floor",
  "floor-withdrawn": "no longer waiting",
};
/** The reasons of TS 24.380 8.2.6.2 and 8.2.10.2. @type {Record<string, Record<string, string>>} */
const CAUSES = {
  "floor-denied": {
    "cause 1": "another has it",
    "cause 3": "nobody else is in the call",
    "cause 4": "asked again too soon",
    "cause 5": "may only listen",
    "cause 7": "the queue is full",
  },
  "floor-revoked": {
    "cause 1": "nobody else is in the call",
    "cause 2": "talked too long",
    "cause 3": "may not talk",
    "cause 4": "pre-empted",
    "cause 7": "by a dispatcher",
  },
};

/** @type {ServerEvent[]} */
let events = [];
let cursor = "";

/** Asks for what has happened since the last call, and returns all that is kept, oldest first. */
export async function latestEvents() {
  const after = cursor;
  /** @type {{events: ServerEvent[], cursor: string, continuous: boolean}} */
  const news = await request(`events/recent${after && `?after=${after}`}`);
  // Otherwise another request has brought them already.
  if (after === cursor) {
    const last = events.at(-1);
    const gap = last && !news.continuous ? [{ kind: GAP, time: last.time }] : [];
    events = [...events, ...gap, ...news.events.filter(({ kind }) => !kind.startsWith("signed-"))].slice(-KEPT);
    cursor = news.cursor;
  }
  return events;
}

/** What happened, in an operator's words. @param {ServerEvent} event */
export function describe({ kind, detail }) {
  if (detail && ["action", "change", "node"].includes(kind)) return readable(detail);
  const words = WORDS[kind] ?? kind.replaceAll("-", " ");
  const reason = detail?.startsWith("cause ") ? CAUSES[kind]?.[detail] : detail;
  return reason ? `${words}: ${readable(reason)}` : words;
}

/** @param {unknown} value @returns {string} */
function inWords(value) {
  if (Array.isArray(value)) return value.map(inWords).join(", ") || "none";
  if (typeof value === "string") return /^sips?:/.test(value) ? called(value) : value;
  return value === undefined ? "not set" : JSON.stringify(value);
}

/** What became of each key, a line each. @param {import("./api.js").KeyChange[]} changes */
export function changeList(changes = []) {
  const lines = changes.map(({ key, from, to, added = [], removed = [], more = 0, secret }) => {
    const entries = [...removed.map((one) => `− ${inWords(one)}`), ...added.map((one) => `+ ${inWords(one)}`)];
    const unlisted = more + Math.max(0, entries.length - MOST_ENTRIES);
    let what = from === undefined ? inWords(to) : `${inWords(from)} → ${inWords(to)}`;
    if (secret) what = "(secret)";
    else if (from === undefined && to === undefined) what = entries.slice(0, MOST_ENTRIES).join(", ") || "reordered";
    return h("li", {}, `${key}: ${what}`, unlisted > 0 && ` and ${unlisted} more`);
  });
  return lines.length > 0 && h("ul", { class: "changes" }, lines);
}

addEventListener("signout", () => {
  [events, cursor] = [[], ""];
});
