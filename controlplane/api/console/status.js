// The server's state: the gauges in the header, and whatever is wrong with it.

import { server } from "./api.js";
import { find, h, update } from "./dom.js";

/** What is wrong with the server, a sentence each. @param {import("./api.js").Status} status */
export function troubles({ gauges, healthy, link_up, overloads, recording_error, store_error }) {
  const all = [
    !healthy && "A worker has stalled.",
    !link_up && "The media link is down.",
    gauges.media_nodes === 0 && "No media node takes new calls.",
    store_error && `Changes cannot be stored: ${store_error}`,
    recording_error && `Recording fails: ${recording_error}.`,
    ...overloads.map(({ cause }) => `Overload: ${cause}.`),
    gauges.partners_down > 0 && `Partner systems that do not answer: ${gauges.partners_down}`,
    gauges.draining > 0 && "The server is draining: it takes no new calls, except emergency calls.",
  ];
  return all.flatMap((trouble) => trouble || []);
}

/** @param {import("./api.js").Status} status */
export function showStatus(status) {
  const gauges = ["calls", "legs", "clients"].map((name) => {
    const count = status.gauges[name];
    return h("span", {}, h("b", {}, count.toLocaleString("en")), ` ${count === 1 ? name.slice(0, -1) : name}`);
  });
  update(find("#gauges"), server.status?.read_only ? [h("span", { class: "chip" }, "read-only"), ...gauges] : gauges);
  const { name, role, agency } = status.operator;
  // The site file's tokens have no account, and so no password.
  find("#operator").hidden = name.startsWith("api.");
  update(find("#operator"), [document.createTextNode([name, role, agency].filter(Boolean).join(" · "))]);
  const all = troubles(status);
  update(find("#trouble"), all.length > 0 ? [h("p", {}, all.join(" "))] : []);
}
