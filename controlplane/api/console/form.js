// The form of a user or a group. It saves only over the version that it shows.

import { exchange, isRefusal, short } from "./api.js";
import { ask, isAdministrator, tell } from "./dialog.js";
import { h } from "./dom.js";
import { field, keysOf, label, SECRETS } from "./fields.js";

/** @typedef {{id: string} & Record<string, unknown>} Definition */
/** @typedef {import("./api.js").Answer<Definition>} Version */

/** The keys that come first. The others are folded away. */
const FIRST = {
  users: ["id", "name", "password", "priority", "affiliate", "tags", "allow", "agency", "disabled"],
  groups: ["id", "name", "agency", "model", "floor", "members", "initiators"],
};

/**
 * @param {Definition | undefined} definition
 * @param {string} key
 */
function valueAt(definition, key) {
  const [outer, inner] = key.split(".");
  return inner ? Object(definition?.[outer])[inner] : definition?.[outer];
}

/** The merge patch of the fields that were changed. @param {Map<string, import("./fields.js").Field>} fields */
function patchOf(fields) {
  /** @type {Record<string, unknown>} */
  const patch = {};
  for (const [key, own] of fields) {
    const [outer, inner] = key.split(".");
    if (own.isChanged()) patch[outer] = inner ? { ...Object(patch[outer]), [inner]: own.read() } : own.read();
  }
  return patch;
}

/**
 * Shows a definition as it is now, or the form of a new one. Whoever is no administrator can only look.
 * @param {keyof typeof FIRST} kind
 * @param {string} [id]
 */
export async function showForm(kind, id) {
  const [path, isReadOnly] = [id ? `${kind}/${encodeURIComponent(id)}` : kind, !isAdministrator()];
  const keys = await keysOf(kind === "users" ? "User" : "Group");
  /** @type {Version | undefined} */
  let version = id ? await exchange(path) : undefined;
  // An existing group's members are added and removed one by one, in a list of their own.
  const schemas = new Map(keys.filter(([key]) => !(id && key === "members") && !(isReadOnly && SECRETS.includes(key))));
  /** @param {string} key */
  const fieldOf = (key) => field(key, schemas.get(key) ?? {}, valueAt(version?.body, key), !id);
  const fields = new Map([...schemas.keys()].map((key) => [key, fieldOf(key)]));
  /** @param {string[]} some */
  const grid = (some) =>
    h(
      "div",
      { class: "fields" },
      some.map((key) => fields.get(key)?.element),
    );
  const rest = [...fields.keys()].filter((key) => !FIRST[kind].includes(key));
  const content = [
    grid(FIRST[kind]),
    h("details", { open: isReadOnly }, h("summary", {}, "More settings"), grid(rest)),
  ];

  if (isReadOnly) {
    for (const control of content.flatMap((part) => [...part.querySelectorAll("input, select, textarea")])) {
      control.toggleAttribute(control.matches("select, [type=checkbox]") ? "disabled" : "readonly", true);
      control.setAttribute("placeholder", control.matches("textarea") ? "none" : "not set");
    }
    return tell(`Settings of ${short(id)}`, content);
  }

  /** Takes in another operator's changes, keeps ours beside them, and says what has happened. */
  const catchUp = async () => {
    const old = version?.body;
    version = await exchange(path);
    const differs = (/** @type {string} */ key) =>
      JSON.stringify(valueAt(old, key)) !== JSON.stringify(valueAt(version?.body, key));
    const theirs = keys.map(([key]) => key).filter(differs);
    const clashes = theirs.filter((key) => fields.get(key)?.isChanged());
    for (const key of theirs.filter((key) => fields.has(key))) {
      const fresh = fieldOf(key);
      fields.get(key)?.element.replaceWith(fresh.element);
      fields.set(key, fresh);
    }
    const what =
      theirs.length > 0
        ? `someone else has changed ${theirs.map(label).join(", ")}`
        : "someone else has changed a secret, or the server has restarted";
    return [
      `Nothing was saved, because ${what}. The form now has their changes. Check it, and save again.`,
      ...clashes.map((key) => `${key}: their change has replaced yours here`),
    ].join("\n");
  };
  const save = async () => {
    try {
      return await exchange(path, { method: id ? "PATCH" : "POST", body: patchOf(fields), tag: version?.tag });
    } catch (error) {
      throw isRefusal(error, 412) ? new Error(await catchUp()) : error;
    }
  };
  ask(id ? `Edit ${short(id)}` : `New ${kind.slice(0, -1)}`, content, id ? "Save" : "Create", save);
}
