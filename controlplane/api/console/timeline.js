// Floor events: who talked and who waited in the last minute, and a list of the latest.

import { called, server } from "./api.js";
import { h, panel, table } from "./dom.js";
import { describe, GAP } from "./events.js";

/** @typedef {import("./api.js").ServerEvent} ServerEvent */
/** @typedef {import("./calls.js").Call} Call */
/** @typedef {{user?: string, call?: number, kind: string, from: number, to?: number}} Span */

const SPAN_MS = 60000;
/** How much newer than the list of calls the events may be. */
const LAG_MS = 4000;
const MOST_LANES = 10;
const LANE = 20;
const isNarrow = matchMedia("(max-width: 640px)");

/**
 * The times for which each user talked or waited. Those that go on have no `to`.
 * @param {ServerEvent[]} events
 * @param {Call[]} calls Running calls, which put right whatever events were missed.
 * @param {number} now
 */
function spansOf(events, calls, now) {
  /** @type {Span[]} */
  const spans = [];
  /** @type {Map<string, Span>} */
  const open = new Map();
  /** @type {Set<string>} Those of whom there is an event since the last gap. */
  const known = new Set();
  let unbrokenSince;
  /** @param {(span: Span) => boolean} isOver @param {number} at */
  const close = (isOver, at) => {
    for (const [key, span] of open) {
      if (isOver(span) && open.delete(key)) span.to = Math.max(at, span.from);
    }
  };
  for (const { kind, call, user, time } of events) {
    const [key, at] = [`${call} ${user}`, Date.parse(time)];
    unbrokenSince = kind === GAP ? undefined : (unbrokenSince ?? at);
    if (kind === GAP) known.clear();
    if (kind === GAP || kind === "call-ended") close((span) => kind === GAP || span.call === call, at);
    if (kind === "floor-revoked" || kind === "floor-denied") spans.push({ user, call, kind, from: at, to: at });
    if (kind === "floor-revoked" || !/^(floor-|left)/.test(kind)) continue;
    known.add(key);
    close((span) => span === open.get(key), at);
    if (kind === "floor-granted" || kind === "floor-queued") {
      const span = { user, call, kind, from: at };
      spans.push(span);
      open.set(key, span);
    }
  }
  for (const { id: call, talkers, queue, queue_length } of calls) {
    const present = Object.entries({ "floor-granted": talkers, "floor-queued": queue });
    for (const [kind, users] of present) {
      const isWhole = users === talkers || queue.length === queue_length;
      close(
        (span) =>
          isWhole &&
          span.call === call &&
          span.kind === kind &&
          span.from < now - LAG_MS &&
          !users.includes(span.user ?? ""),
        0,
      );
      for (const user of users.filter((user) => !known.has(`${call} ${user}`))) {
        spans.push({ user, call, kind, from: unbrokenSince ?? now });
      }
    }
  }
  return spans.map((span) => ({ ...span, lane: called(span.user) }));
}

/**
 * @param {ServerEvent[]} events
 * @param {Call[]} calls
 */
function lanes(events, calls) {
  const now = Date.now() + server.skew;
  const [left, width, longestName] = isNarrow.matches ? [80, 330, 12] : [130, 520, 20];
  /** @param {number} time */
  const x = (time) => left + (width - left) * Math.min(1, Math.max(0, 1 - (now - time) / SPAN_MS));
  const spans = spansOf(events, calls, now);
  const visible = spans.filter((span) => (span.to ?? now) > now - SPAN_MS);
  const names = [...new Set(visible.map((span) => span.lane).reverse())].slice(0, MOST_LANES).sort();
  const height = LANE * Math.max(names.length, 2);
  const bars = visible
    .filter((span) => names.includes(span.lane))
    .map(({ lane, kind, from, to }) =>
      h("rect", {
        class: to === undefined ? `${kind} open` : kind,
        x: x(from),
        y: LANE * names.indexOf(lane) + 4,
        width: Math.max(2, x(to ?? now) - x(from)),
        height: LANE - 8,
        rx: 2,
      }),
    );
  const ticks = [60, 45, 30, 15, 0].flatMap((ago) => {
    const at = x(now - 1000 * ago);
    return [
      h("line", { class: "grid", x1: at, x2: at, y1: 0, y2: height }),
      h("text", { x: at, y: height + 14, "text-anchor": ago ? "middle" : "end" }, ago ? `-${ago} s` : "now"),
    ];
  });
  const labels = names.map((name, index) =>
    h("text", { x: 0, y: LANE * index + 14 }, name.length > longestName ? `${name.slice(0, longestName - 1)}…` : name),
  );
  return h(
    "svg",
    { viewBox: `0 0 ${width} ${height + 18}`, role: "img", "aria-label": "Who had the floor in the last minute" },
    ticks,
    labels,
    bars,
  );
}

/**
 * @param {ServerEvent[]} events
 * @param {Call[]} calls The running calls that are shown beside it.
 * @param {number} [call] Only this call's.
 */
export function timeline(events, calls, call) {
  const shown = events.filter((event) => call === undefined || event.call === call || event.kind === GAP);
  const legend = [
    ["floor-granted", "talking"],
    ["floor-queued", "waiting"],
    ["floor-revoked", "revoked or denied"],
  ].map(([kind, words]) => h("span", { class: kind }, `■ ${words}`));
  const latest = shown
    .filter(({ kind }) => kind !== GAP)
    .slice(-12)
    .reverse();
  return h(
    "div",
    {},
    panel("Floor", legend, lanes(shown, calls)),
    panel(
      "Events",
      [],
      table(
        ["Time", "Event", "User", "Group"],
        latest.map((event) => [
          "",
          new Date(event.time).toLocaleTimeString([], { hour12: false }),
          h("span", { class: `event-${event.kind}` }, describe(event)),
          called(event.user),
          called(event.group),
        ]),
        "Nothing has happened yet.",
      ),
    ),
  );
}
