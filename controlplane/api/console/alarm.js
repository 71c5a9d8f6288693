// The dispatcher's alarm. It sounds for each new emergency until it is silenced, or that is cancelled.

import { play } from "./tones.js";

/** @typedef {{group: string | null, user: string, kind: string}} Cause */

const REPEAT_MS = 1500;
const SEVERITY = ["alert", "imminent-peril", "emergency"];

/** The same emergency comes from the gateway and from the API, so it is known by its person and group. */
const keyOf = (/** @type {Cause} */ { group, user }) => `${group ?? ""} ${user}`;
const severityOf = (/** @type {Cause} */ { kind }) => SEVERITY.indexOf(kind.replace(" ", "-"));

export class Alarm {
  /** How serious each emergency was when it was silenced. @type {Map<string, number>} */
  #silenced = new Map();
  /** @type {Cause[]} */
  #causes = [];
  #timer = 0;

  /** The emergencies that it sounds for. */
  get unheeded() {
    return this.#causes.filter((cause) => severityOf(cause) > (this.#silenced.get(keyOf(cause)) ?? -1));
  }

  /** Takes every emergency that stands. @param {Cause[]} causes */
  follow(causes) {
    this.#causes = causes;
    const standing = new Set(causes.map(keyOf));
    for (const key of this.#silenced.keys()) if (!standing.has(key)) this.#silenced.delete(key);
    if (this.unheeded.length === 0) {
      clearInterval(this.#timer);
      this.#timer = 0;
    } else if (!this.#timer) {
      play("alarm");
      this.#timer = setInterval(() => play("alarm"), REPEAT_MS);
    }
  }

  /** Silences it for the emergencies that the dispatcher was shown. @param {Cause[]} shown */
  silence(shown) {
    for (const cause of shown) {
      this.#silenced.set(keyOf(cause), Math.max(severityOf(cause), this.#silenced.get(keyOf(cause)) ?? -1));
    }
    this.follow(this.#causes);
  }
}
