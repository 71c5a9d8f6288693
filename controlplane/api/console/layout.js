// How a dispatcher has arranged its groups. The browser keeps that for each user.

/** How many groups a dispatcher without default ones begins with. */
const FIRST_GROUPS = 20;

export class Layout {
  /** The groups that are listened to. @type {string[]} */
  groups = [];
  /** From 0 to 100. @type {Record<string, number>} */
  volumes = {};
  /** @type {string[]} */
  muted = [];
  /** The channel that is talked on. */
  selected = "";
  #key;

  /** @param {import("./station.js").Profile} profile */
  constructor({ user, groups }) {
    this.#key = `layout of ${user.id}`;
    const audible = groups.filter((group) => !group.obstacle);
    const usual = audible.filter((group) => group.is_default);
    this.groups = (usual.length > 0 ? usual : audible.slice(0, FIRST_GROUPS)).map(({ id }) => id);
    this.selected = this.groups[0] ?? "";
    try {
      Object.assign(this, JSON.parse(localStorage.getItem(this.#key) ?? "{}"));
    } catch {
      // What cannot be read is made anew.
    }
  }

  /** @param {string} channel */
  volume(channel) {
    return this.volumes[channel] ?? 100;
  }

  /** Keeps what is of groups. A call's or a patch's ID means nothing next time. */
  save() {
    const isKept = (/** @type {string} */ id) => this.groups.includes(id);
    const volumes = Object.fromEntries(Object.entries(this.volumes).filter(([id]) => isKept(id)));
    const selected = isKept(this.selected) ? this.selected : this.groups[0];
    const kept = { groups: this.groups, volumes, muted: this.muted.filter(isKept), selected };
    localStorage.setItem(this.#key, JSON.stringify(kept));
  }
}
