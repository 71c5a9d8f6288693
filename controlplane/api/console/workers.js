// A cluster's nodes, and plots of each worker's packets, load, drops and grant times, since the page was opened.

import { request, server } from "./api.js";
import { chip, h, panel, table } from "./dom.js";
import { trafficTable } from "./multicast.js";
import { troubles } from "./status.js";

/** @typedef {import("./api.js").Worker} Worker */
/** @typedef {(rise: (read: (worker: Worker) => number) => number, seconds: number) => number} Measure */

/** @typedef {{name: string, version?: string, control: boolean, media: boolean, owner: boolean, linked: boolean, draining: boolean, calls: number, legs: number}} ClusterNode */

const SAMPLES = 120;
const [WIDTH, HEIGHT] = [300, 110];
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {string} name @returns {Measure} */
const rateOf = (name) => (rise, seconds) => rise((worker) => worker.counts[name]) / seconds;

/** @type {[title: string, series: [unit: string, Measure][]][]} */
const PLOTS = [
  [
    "Packets a second",
    [
      ["in", rateOf("received_frames")],
      ["out", rateOf("transmitted_frames")],
    ],
  ],
  ["Load", [["%", (rise, seconds) => (100 * rise((worker) => worker.busy_seconds)) / seconds]]],
  [
    "Drops a second",
    [["", (rise, seconds) => rise((worker) => Object.values(worker.drops).reduce((a, b) => a + b, 0)) / seconds]],
  ],
  [
    "Mean grant time",
    [["µs", (rise) => (1e6 * rise((worker) => worker.grant_seconds)) / rise((worker) => worker.counts.floor_grants)]],
  ],
];

/** @type {import("./api.js").Status[]} */
let samples = [];

/** @param {import("./api.js").Status} status */
export function sample(status) {
  const gap = status.uptime_seconds - (samples.at(-1)?.uptime_seconds ?? -1);
  // A server that has restarted counts from zero.
  if (gap < 0) samples = [];
  if (gap < 0 || gap > 0.9) samples = [...samples.slice(-SAMPLES), status];
}

/**
 * @param {Worker} worker
 * @param {(typeof PLOTS)[number]} plot
 */
function draw({ node, index }, [title, series]) {
  /** Nodes come and go. @param {import("./api.js").Status} status @param {(worker: Worker) => number} read */
  const valueIn = (status, read) => {
    const worker = status.workers.find((other) => other.node === node && other.index === index);
    return worker ? read(worker) : Number.NaN;
  };
  const lines = series.map(([, measure]) =>
    samples
      .slice(1)
      .map((now, at) =>
        measure(
          (read) => Math.max(0, valueIn(now, read) - valueIn(samples[at], read)),
          now.uptime_seconds - samples[at].uptime_seconds,
        ),
      ),
  );
  const highest = Math.max(1, ...lines.flat().filter(Number.isFinite));
  const top =
    [1, 2, 5, 10].map((step) => step * 10 ** Math.floor(Math.log10(highest))).find((top) => top >= highest) ?? highest;
  /** @param {number} value */
  const y = (value) => HEIGHT - 4 - ((HEIGHT - 12) * value) / top;
  const grid = [0, top / 2, top].flatMap((value) => [
    h("line", { class: "grid", x1: 36, x2: WIDTH, y1: y(value), y2: y(value) }),
    h("text", { x: 32, y: y(value) + 4, "text-anchor": "end" }, compact.format(value)),
  ]);
  const curves = lines.map((values, line) => {
    const step = (WIDTH - 36) / Math.max(30, values.length - 1);
    const points = values.flatMap((value, at) =>
      Number.isFinite(value) ? `${WIDTH - step * (values.length - 1 - at)},${y(value)}` : [],
    );
    return h("polyline", { class: `series-${line}`, points: points.join(" ") });
  });
  const readings = series.map(([unit], line) => {
    const last = lines[line].findLast(Number.isFinite);
    return h(
      "span",
      { class: `reading series-${line}` },
      `${last === undefined ? "–" : compact.format(last)} ${unit} `,
    );
  });
  return h(
    "div",
    {},
    h("h3", {}, title),
    readings,
    h("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title }, grid, curves),
  );
}

/** Says that all is well, or what is not. @param {import("./api.js").Status} status @param {ClusterNode[]} nodes */
function health(status, nodes) {
  const lost = nodes.filter((node) => !node.linked).map((node) => `The node ${node.name} is out of touch.`);
  const all = [...troubles(status), ...lost];
  const workers = status.workers.length === 1 ? "The worker runs" : `All ${status.workers.length} workers run`;
  const store = status.durable
    ? "Changes are stored."
    : "There is no state file, so changes last only until a restart.";
  return panel(
    "Health",
    [],
    all.map((trouble) => h("p", { class: "warning" }, trouble)),
    all.length === 0 &&
      h(
        "p",
        { class: "if-current" },
        chip("All is well", "talk"),
        ` ${workers}, the media link is up, and nothing is overloaded. ${store}`,
      ),
    h("p", { class: "if-stale" }, "It is not known how the server is now."),
  );
}

/** @param {ClusterNode[]} nodes */
function nodeTable(nodes) {
  return panel(
    "Nodes",
    [],
    table(
      ["Name", "Roles", "State", "Calls", "Legs", "Version"],
      nodes.map((node) => [
        node.name,
        node.name,
        [node.control && chip(node.owner ? "owner" : "control"), node.media && chip("media")],
        node.linked ? (node.draining ? chip("draining", "wait") : "serving") : chip("out of touch", "emergency"),
        node.calls,
        node.legs,
        node.version,
      ]),
      "",
    ),
  );
}

export async function workers() {
  /** @type {{nodes: ClusterNode[]}} */
  const { nodes } = server.status?.gauges.media_nodes === undefined ? { nodes: [] } : await request("nodes");
  return h(
    "div",
    {},
    server.status && health(server.status, nodes),
    nodes.length > 0 && nodeTable(nodes),
    server.status &&
      panel(
        "Voice since the start",
        [],
        trafficTable(server.status.traffic, server.status.gauges.multicast_listeners ?? 0),
      ),
    (samples.at(-1)?.workers ?? []).map((worker) => {
      const drops = Object.entries(worker.drops).map(([reason, count]) => `${reason.replaceAll("_", " ")} ${count}`);
      return panel(
        `Worker ${worker.index}${worker.node ? ` of ${worker.node}` : ""}`,
        [h("span", { class: "quiet" }, `Dropped since the start: ${drops.join(", ") || "nothing"}`)],
        h(
          "div",
          { class: "plots" },
          PLOTS.map((plot) => draw(worker, plot)),
        ),
      );
    }),
  );
}
