// The fields of a definition's form. They are made from the server's own schema, so every key can be edited.

import { entries, fullId, readable } from "./api.js";
import { h } from "./dom.js";

/** @typedef {{type?: string | string[], description?: string, $ref?: string, oneOf?: Schema[], enum?: string[], items?: Schema, properties?: Record<string, Schema>}} Schema */
/** @typedef {{element: HTMLElement, read: () => unknown}} Control */
/** @typedef {Control & {isChanged: () => boolean}} Field */

export const SECRETS = ["password", "floor_key"];
/** What a list allows that is left out, and one that is empty. @type {Record<string, string[]>} */
const EXTREMES = {
  initiators: ["every member", "nobody: no call can start"],
  multi_talkers: ["every member", "nobody"],
  codecs: ["every codec", "none: no call can start"],
};
const TYPING = { spellcheck: "false", autocomplete: "off", autocapitalize: "off" };

/** @type {Record<string, Schema> | undefined} */
let schemas;

/** @param {Schema} schema */
function resolve(schema) {
  const name = [schema, ...(schema.oneOf ?? [])]
    .find((one) => one.$ref)
    ?.$ref?.split("/")
    .at(-1);
  const resolved = schemas?.[name ?? ""] ?? schema;
  const types = [resolved.type].flat();
  return { ...resolved, name, type: types[0], isOptional: types.includes("null") };
}

/**
 * The keys of a kind of definition, each with its schema. One within a table is written like `timers.t1`.
 * @param {string} name
 * @returns {Promise<[string, Schema][]>}
 */
export async function keysOf(name) {
  schemas ??= (await (await fetch("openapi.json", { signal: AbortSignal.timeout(5000) })).json()).components.schemas;
  const { password_hash: _, ...properties } = schemas?.[name].properties ?? {};
  return Object.entries(properties).flatMap(([key, schema]) => {
    const inner = Object.entries(resolve(schema).properties ?? {});
    return inner.length > 0
      ? inner.map(([own, schema]) => /** @type {[string, Schema]} */ ([`${key}.${own}`, schema]))
      : [[key, schema]];
  });
}

/** A key as a person reads it. @param {string} key */
export function label(key) {
  const words = key.replace(/[_.]/g, " ").replace(/\b(id|sip|ttl|[tc]\d+)\b/g, (word) => word.toUpperCase());
  return words[0].toUpperCase() + words.slice(1);
}

/**
 * @param {string} tag
 * @param {import("./dom.js").Attributes} attributes
 * @param {...(import("./dom.js").Child | import("./dom.js").Child[])} children
 */
function input(tag, attributes, ...children) {
  return /** @type {HTMLInputElement} */ (h(tag, attributes, ...children));
}

/**
 * @param {string} key
 * @param {string[][]} options Each one's value, and its words.
 * @param {string} value
 */
function select(key, options, value) {
  return input(
    "select",
    { name: key },
    options.map(([own, words]) => h("option", { value: own, selected: own === value }, words)),
  );
}

/**
 * The control of a key that has one value. What is no number goes as text, so that the server names the mistake.
 * @param {string} key
 * @param {ReturnType<typeof resolve>} schema
 * @param {unknown} value
 * @param {boolean} isNew Whether the definition has yet to be created.
 * @returns {Control}
 */
function single(key, schema, value, isNew) {
  const text = String(value ?? "");
  if (SECRETS.includes(key)) {
    const element = input("input", {
      name: key,
      type: "password",
      autocomplete: "new-password",
      placeholder: !isNew && "unchanged",
    });
    return { element, read: () => element.value || null };
  }
  if (schema.type === "boolean" || schema.enum) {
    const options = schema.enum?.map((word) => [word, word]) ?? [
      ["false", "no"],
      ["true", "yes"],
    ];
    const element = select(key, [["", "default"], ...options], text);
    return {
      element,
      read: () => (element.value === "" ? null : schema.enum ? element.value : element.value === "true"),
    };
  }
  const [isId, isNumber] = [schema.name === "Id", schema.type === "integer"];
  const element = input("input", {
    ...TYPING,
    name: key,
    value: isId ? readable(text) : text,
    readonly: key === "id" && !isNew,
    inputmode: isNumber && "numeric",
    placeholder: schema.name === "Span" && "such as 30s",
  });
  const read = () => {
    const typed = element.value.trim();
    if (typed === "") return null;
    if (isNumber && /^-?\d+$/.test(typed)) return Number(typed);
    return isId ? fullId(typed) : typed;
  };
  return { element, read };
}

/**
 * The control of a list: a box to tick for each of a few choices, or else a line for each entry.
 * @param {string} key
 * @param {ReturnType<typeof resolve>} items
 * @param {string[]} values
 * @returns {{element: HTMLElement, read: () => string[]}}
 */
function list(key, items, values) {
  if (items.enum) {
    const boxes = items.enum.map((word) =>
      input("input", { type: "checkbox", name: key, value: word, checked: values.includes(word) }),
    );
    const element = h(
      "div",
      { class: "choices" },
      boxes.map((box) => h("label", {}, box, box.value)),
    );
    return { element, read: () => boxes.filter((box) => box.checked).map((box) => box.value) };
  }
  const element = input(
    "textarea",
    { ...TYPING, name: key, rows: 3, "aria-label": label(key), placeholder: "one on each line" },
    values.map(readable).join("\n"),
  );
  return { element, read: () => entries(element.value).map((entry) => (items.name === "Id" ? fullId(entry) : entry)) };
}

/**
 * The control of a list that allows everything if it is left out, and nothing if it is empty. It says which it is.
 * @param {string} key
 * @param {ReturnType<typeof resolve>} items
 * @param {string[] | undefined} values
 * @returns {Control}
 */
function restriction(key, items, values) {
  const [all, none] = EXTREMES[key] ?? ["anyone", "nobody"];
  const options = [
    ["all", `${all} (default)`],
    ["some", "only these:"],
    ["none", none],
  ];
  const mode = select(`${key} mode`, options, values ? (values.length > 0 ? "some" : "none") : "all");
  const some = list(key, items, values ?? []);
  mode.ariaLabel = `${label(key)}: who or what is allowed`;
  const follow = () => {
    some.element.hidden = mode.value !== "some";
    mode.classList.toggle("locked", mode.value === "none");
  };
  mode.onchange = follow;
  follow();
  const read = () => (mode.value === "all" ? null : mode.value === "some" ? some.read() : []);
  return { element: h("div", { class: "stack" }, mode, some.element), read };
}

/**
 * The field of one key.
 * @param {string} key
 * @param {Schema} declared
 * @param {unknown} value
 * @param {boolean} isNew
 * @returns {Field}
 */
export function field(key, declared, value, isNew) {
  const [schema, values] = [resolve(declared), Array.isArray(value) ? value : undefined];
  const items = schema.items && resolve(schema.items);
  let control = single(key, schema, value, isNew);
  if (items) control = schema.isOptional ? restriction(key, items, values) : list(key, items, values ?? []);
  const initial = JSON.stringify(control.read());
  const element = items
    ? h("fieldset", { class: items.enum ? "field wide" : "field" }, h("legend", {}, label(key)), control.element)
    : h("div", { class: "field" }, h("label", {}, label(key), control.element));
  return { element, read: control.read, isChanged: () => JSON.stringify(control.read()) !== initial };
}
