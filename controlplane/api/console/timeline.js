// Floor events: who talked and who waited in the last minute, and a list of the latest.

import { send, server, short } from "./api.js";
import { h, panel, table } from "./dom.js";

const KEPT = 2000;
const SPAN_MS = 60000;
const MOST_LANES = 10;
const [LEFT, WIDTH, LANE] = [130, 520, 20];

/** @type {import("./api.js").ServerEvent[]} */
let events = [];

/** Follows the server's events for as long as the page is open. A busy server may drop us, so it starts again. */
export async function follow() {
  for (;;) {
    try {
      if (server.status) await read();
    } catch {
      // The polling reports a server that cannot be reached.
    }
    await new Promise((resume) => setTimeout(resume, server.status ? 1000 : 100));
  }
}

async function read() {
  const reader = (await send("events?recent=1000", {})).body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  events = [];
  for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop() ?? "";
    const news = lines
      .filter((line) => line.startsWith("data: "))
      .slice(-KEPT)
      .map((line) => JSON.parse(line.slice(6)));
    events = events.concat(news.filter((event) => !event.kind.startsWith("signed-"))).slice(-KEPT);
  }
}

/** @param {import("./api.js").ServerEvent[]} shown */
function lanes(shown) {
  const now = Date.now() + server.skew;
  /** @param {number} time */
  const x = (time) => LEFT + (WIDTH - LEFT) * Math.min(1, Math.max(0, 1 - (now - time) / SPAN_MS));
  /** @type {{lane: string, call?: number, kind: string, from: number, to?: number}[]} */
  const spans = [];
  /** @type {Map<string, (typeof spans)[number]>} */
  const open = new Map();
  for (const { kind, call, user, time } of shown) {
    const [key, at] = [`${call} ${user}`, Date.parse(time)];
    const span = { lane: short(user), call, kind, from: at };
    if (kind === "floor-revoked" || kind === "floor-denied") spans.push({ ...span, to: at });
    if (kind === "floor-revoked" || !/^(floor-|left|call-ended)/.test(kind)) continue;
    for (const [other, earlier] of open) {
      if (other === key || (kind === "call-ended" && earlier.call === call)) {
        earlier.to = at;
        open.delete(other);
      }
    }
    if (kind === "floor-granted" || kind === "floor-queued") {
      spans.push(span);
      open.set(key, span);
    }
  }
  const visible = spans.filter((span) => (span.to ?? now) > now - SPAN_MS);
  const names = [...new Set(visible.map((span) => span.lane).reverse())].slice(0, MOST_LANES).sort();
  const height = LANE * Math.max(names.length, 2);
  const bars = visible
    .filter((span) => names.includes(span.lane))
    .map(({ lane, kind, from, to }) =>
      h("rect", {
        class: kind,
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
    h("text", { x: 0, y: LANE * index + 14 }, name.length > 20 ? `${name.slice(0, 19)}…` : name),
  );
  return h(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${height + 18}`, role: "img", "aria-label": "Who had the floor in the last minute" },
    ticks,
    labels,
    bars,
  );
}

/** @param {number} [call] Only this call's. */
export function timeline(call) {
  const shown = events.filter((event) => call === undefined || event.call === call);
  const legend = [
    ["floor-granted", "talking"],
    ["floor-queued", "waiting"],
    ["floor-revoked", "revoked or denied"],
  ].map(([kind, words]) => h("span", { class: kind }, `■ ${words}`));
  const latest = shown.slice(-12).reverse();
  return h(
    "div",
    {},
    panel("Floor", legend, lanes(shown)),
    panel(
      "Events",
      [],
      table(
        ["Time", "Event", "User", "Group"],
        latest.map(({ time, kind, user, group, detail }) => [
          "",
          new Date(time).toLocaleTimeString([], { hour12: false }),
          h("span", { class: kind, title: detail }, kind.replaceAll("-", " ")),
          short(user),
          short(group).slice(0, 20),
        ]),
        "Nothing has happened yet.",
      ),
    ),
  );
}
