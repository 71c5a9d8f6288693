// Emergencies and alerts. They stand above every view until they are cancelled, and show in the tab's title.

import { action, request, server, short } from "./api.js";
import { duration, find, h, update } from "./dom.js";

/** @typedef {{user: string, alias: string | null, position: number[] | null}} Declaration */
/** @typedef {{group: string, priority: string, since: string, cause: Declaration | null, alerts: Declaration[]}} Emergency */

/** @param {Declaration} declaration */
function who({ user, alias, position }) {
  return (
    short(user) +
    (alias ? ` as ${short(alias)}` : "") +
    (position ? ` at ${position.map((degrees) => degrees.toFixed(4)).join(", ")}` : "")
  );
}

/** @param {Emergency} emergency */
function banner({ group, priority, since, cause, alerts }) {
  const kind = priority === "normal" ? "alert" : priority;
  const people = new Map([...(cause ? [cause] : []), ...alerts].map((each) => [each.user, who(each)]));
  return h(
    "div",
    { class: `banner ${kind}`, "data-key": group },
    h("strong", {}, kind.replace("-", " ")),
    h("span", {}, `on ${short(group)}, from ${[...people.values()].join("; ")}`),
    // A screen reader would otherwise announce each second.
    h("span", { "aria-hidden": "true" }, duration((Date.now() + server.skew - Date.parse(since)) / 1000)),
    action("Cancel", `Cancel the call for help on ${short(group)}?`, `emergencies/${encodeURIComponent(group)}`),
  );
}

export async function showEmergencies() {
  /** @type {{emergencies: Emergency[], total: number}} */
  const { emergencies, total } = await request("emergencies?limit=1000");
  emergencies.sort((a, b) => b.since.localeCompare(a.since));
  update(find("#emergencies"), emergencies.map(banner));
  document.title = `${total ? `🚨 ${total} calling for help · ` : ""}talkplane · ${server.status?.domain}`;
}
