// Users and groups. Their forms are made from the server's own schema, so every key can be edited.

import { action, request, server, short } from "./api.js";
import { ask, chip, h, panel, table } from "./dom.js";
import { Pager } from "./lists.js";

/** @typedef {{type?: string | string[], $ref?: string, oneOf?: Schema[], enum?: string[], items?: Schema, properties?: Record<string, Schema>}} Schema */
/** @typedef {{id: string} & Record<string, string | number | boolean | string[] | object>} Definition */

/** The keys that a list shows, and that come first in a form. */
const USUAL = {
  users: ["id", "priority", "allow", "affiliate", "tags"],
  groups: ["id", "model", "floor", "members"],
};
const pagers = { users: new Pager("users"), groups: new Pager("groups") };

/** @type {Record<string, Schema> | undefined} */
let schemas;

/** @param {Schema} schema */
function resolve(schema) {
  const reference = [schema, ...(schema.oneOf ?? [])].find((one) => one.$ref)?.$ref;
  const resolved = schemas?.[reference?.split("/").at(-1) ?? ""] ?? schema;
  return { ...resolved, type: [resolved.type].flat()[0] };
}

/** @param {unknown} value */
function textOf(value) {
  if (Array.isArray(value)) return value.join("\n");
  return typeof value === "object" ? JSON.stringify(value).replace(/^\{\}$/, "") : String(value ?? "");
}

/**
 * @param {string} key
 * @param {ReturnType<typeof resolve>} schema
 * @param {Definition | undefined} old
 */
function field(key, schema, old) {
  const [text, words] = [textOf(old?.[key]), schema.type === "boolean" ? ["false", "true"] : schema.enum];
  const choices = schema.items && resolve(schema.items).enum;
  let control = h("input", {
    name: key,
    value: text,
    readonly: key === "id" && Boolean(old),
    spellcheck: "false",
    autocomplete: "off",
  });
  if (key === "password" || key === "floor_key") {
    control = h("input", {
      name: key,
      type: "password",
      autocomplete: "new-password",
      placeholder: old && "unchanged",
    });
  } else if (words) {
    control = h(
      "select",
      { name: key },
      ["", ...words].map((word) => h("option", { value: word, selected: word === text }, word || "default")),
    );
  } else if (schema.type === "array") {
    control = h(
      "textarea",
      { name: key, rows: 6, spellcheck: "false", placeholder: choices?.join(" ") ?? "one on each line" },
      text,
    );
  }
  return h("label", {}, key.replaceAll("_", " "), control);
}

/**
 * Reads a field of a form. What cannot be read goes as text, so that the server names the mistake.
 * @param {string} key
 * @param {string} text
 * @param {ReturnType<typeof resolve>} schema
 */
function typed(key, text, { type }) {
  if (key === "password") return text;
  if (text.trim() === "") return null;
  if (type === "array") return text.trim().split(/\s+/);
  try {
    return type === "string" ? text.trim() : JSON.parse(text);
  } catch {
    return text;
  }
}

/**
 * Shows the form of a definition. Only the keys that were changed are sent,
 * so two people can edit one definition.
 * @param {keyof typeof USUAL} kind
 * @param {Definition} [old]
 */
function edit(kind, old) {
  const { password_hash: _, ...properties } = schemas?.[kind === "users" ? "User" : "Group"].properties ?? {};
  const keys = Object.keys(properties);
  const first = keys.filter((key) => key === "password" || USUAL[kind].includes(key));
  /** @param {string[]} some */
  const fields = (some) =>
    h(
      "div",
      { class: "fields" },
      some.map((key) => field(key, resolve(properties[key]), old)),
    );
  const content = [
    fields(first),
    h("details", {}, h("summary", {}, "More keys"), fields(keys.filter((key) => !first.includes(key)))),
  ];
  ask(old ? `Edit ${short(old.id)}` : `New ${kind.slice(0, -1)}`, content, "Save", (form) => {
    const changed = [...new FormData(form)].filter(([key, text]) => text !== textOf(old?.[key]));
    const body = Object.fromEntries(
      changed.map(([key, text]) => [key, typed(key, String(text), resolve(properties[key]))]),
    );
    // A merge patch keeps the timers that it does not name.
    if (old && "timers" in body && typeof body.timers === "object") {
      body.timers = { ...Object.fromEntries(Object.keys(old.timers).map((name) => [name, null])), ...body.timers };
    }
    return old ? request(`${kind}/${encodeURIComponent(old.id)}`, "PATCH", body) : request(kind, "POST", body);
  });
}

/** @param {unknown} value */
function summary(value) {
  if (!Array.isArray(value)) return textOf(value);
  return [
    ...value.slice(0, 5).map((item) => chip(short(item))),
    value.length > 5 && `and ${(value.length - 5).toLocaleString("en")} more`,
  ];
}

/** @param {keyof typeof USUAL} kind */
export async function directory(kind) {
  schemas ??= (await (await fetch("openapi.json")).json()).components.schemas;
  /** @type {Definition[]} */
  const definitions = await pagers[kind].items();
  const [mayEdit, columns] = [!server.status?.read_only, USUAL[kind]];
  const add =
    mayEdit &&
    h("button", { type: "button", class: "primary", id: "add", onclick: () => edit(kind) }, `New ${kind.slice(0, -1)}`);
  /** @param {string} word */
  const capital = (word) => (word === "id" ? "ID" : word[0].toUpperCase() + word.slice(1));
  return panel(
    capital(kind),
    [...pagers[kind].tools(), add],
    table(
      [...columns.map(capital), ""],
      definitions.map((one) => [
        one.id,
        ...columns.map((key) => summary(one[key])),
        [
          mayEdit &&
            h(
              "button",
              { type: "button", "aria-label": `Edit ${short(one.id)}`, onclick: () => edit(kind, one) },
              "Edit",
            ),
          " ",
          action("Delete", `Delete ${short(one.id)}?`, `${kind}/${encodeURIComponent(one.id)}`),
        ],
      ]),
      "There are none.",
    ),
  );
}
