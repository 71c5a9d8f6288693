// What multicast saves, for the server and for a call, and the file with which a player listens.

import { download, short } from "./api.js";
import { prepareDialog } from "./dialog.js";
import { h, save, table } from "./dom.js";

/** @typedef {{unicast_copies: number, multicast_copies: number, multicast_deliveries: number, saved_copies: number, saved_bytes: number}} Traffic */
/** @typedef {{address: string, codec: string, threshold: number, reached: number, listeners: number}} Bearer */

const UNITS = ["B", "kB", "MB", "GB", "TB"];

/** @param {number} number */
const figure = (number) => number.toLocaleString("en");

/** @param {number} count */
function bytes(count) {
  const step = Math.min(UNITS.length - 1, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return `${(count / 1000 ** step).toFixed(step && 1)} ${UNITS[step]}`;
}

/** The copies and bytes that were saved, and their share of what unicast alone would have sent. @param {Traffic} traffic */
function saving({ unicast_copies, multicast_copies, saved_copies, saved_bytes }) {
  const share = saved_copies / Math.max(1, unicast_copies + multicast_copies + saved_copies);
  return `${figure(saved_copies)} copies, ${bytes(saved_bytes)} (${Math.floor(100 * share)} %)`;
}

/** @param {Traffic} traffic @param {number} listeners How many hear a bearer now. */
export function trafficTable(traffic, listeners) {
  const copies = [traffic.unicast_copies, traffic.multicast_copies].map(figure);
  return table(
    ["Copies by unicast", "Copies by multicast", "Those were heard", "Listeners by multicast", "Saved"],
    [["traffic", ...copies, `${figure(traffic.multicast_deliveries)} times`, figure(listeners), saving(traffic)]],
    "",
  );
}

/** A running call's copies, and its bearer if it has one. @param {Traffic} traffic @param {Bearer} [bearer] */
export function callTraffic(traffic, bearer) {
  if (!bearer)
    return [h("p", { class: "quiet" }, `${figure(traffic.unicast_copies)} copies of voice, all by unicast.`)];
  const { address, codec, threshold, reached, listeners } = bearer;
  const waits = reached < threshold && listeners === 0;
  return [
    h(
      "p",
      { class: "quiet" },
      `Multicast to ${address}, in ${codec}.`,
      waits && ` It starts when it reaches ${threshold} clients, and now reaches ${reached}.`,
    ),
    trafficTable(traffic, listeners),
  ];
}

/** A past call's copies in one cell. @param {Traffic} [traffic] @param {number} [listeners] The most on its bearer. */
export function pastTraffic(traffic, listeners) {
  if (!traffic) return "";
  const unicast = `${figure(traffic.unicast_copies)} unicast`;
  if (listeners === undefined) return unicast;
  return [
    `${unicast}, ${figure(traffic.multicast_copies)} multicast`,
    h("div", { class: "quiet" }, `Up to ${figure(listeners)} listened. Saved ${saving(traffic)}`),
  ];
}

/** @param {string} group */
export function sdpButton(group) {
  const onclick = () =>
    prepareDialog(async () => save(await download(`groups/${encodeURIComponent(group)}/sdp`), `${short(group)}.sdp`));
  const about = { title: "The file with which a player listens", "aria-label": `SDP file of ${short(group)}` };
  return h("button", { type: "button", ...about, onclick }, "SDP");
}
