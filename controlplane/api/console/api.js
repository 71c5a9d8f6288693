// The server's API, and what is known of the server.

/** @typedef {{key: string, from?: unknown, to?: unknown, added?: string[], removed?: string[], more?: number, secret?: boolean}} KeyChange */
/** @typedef {{time: string, kind: string, call?: number, group?: string, user?: string, from?: string, detail?: string, operator?: string, changes?: KeyChange[]}} ServerEvent */
/** @typedef {{node?: string, index: number, counts: Record<string, number>, drops: Record<string, number>, busy_seconds: number, grant_seconds: number}} Worker */
/**
 * @typedef {object} Status
 * @property {string} domain
 * @property {number} uptime_seconds
 * @property {boolean} read_only
 * @property {{name: string, role: string, agency: string | null}} operator
 * @property {boolean} healthy
 * @property {boolean} link_up
 * @property {boolean} durable
 * @property {string | null} store_error
 * @property {string | null} recording_error
 * @property {{cause: string}[]} overloads
 * @property {Record<string, number>} gauges
 * @property {Worker[]} workers
 * @property {import("./multicast.js").Traffic} traffic
 * @property {string} [tiles]
 */
/**
 * @template T
 * @typedef {{body: T, tag: string, warnings: string[]}} Answer
 */

const [READ_TIMEOUT_MS, WRITE_TIMEOUT_MS] = [5000, 60000];

const MOST_NAMES = 50000;

/** @type {Map<string, string>} What people call the users and groups that answers have named, by their IDs. */
const names = new Map();

export const server = {
  /** The token, once the server has accepted it. */
  token: "",
  /** @type {Status | undefined} */
  status: undefined,
  /** How far its clock is ahead of ours, in milliseconds. */
  skew: 0,
};

/** The server's refusal of a request. Its cause is the field that it is about. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   * @param {string} [field]
   */
  constructor(status, message, field) {
    super(message, { cause: field });
    this.status = status;
  }
}

/**
 * Whether an error is a refusal with one of these statuses.
 * @param {unknown} error
 * @param {...number} statuses
 */
export function isRefusal(error, ...statuses) {
  return error instanceof Refusal && statuses.includes(error.status);
}

/** @param {string} token */
function bearer(token) {
  // A header holds bytes, and the server reads them as UTF-8.
  return `Bearer ${Array.from(new TextEncoder().encode(token), (byte) => String.fromCharCode(byte)).join("")}`;
}

/** Takes note of the `names` in an answer or in the items of its list. @param {unknown} body */
function learnNames(body) {
  if (names.size > MOST_NAMES) names.clear();
  for (const item of [body, ...Object.values(Object(body)).flat()]) {
    const { id, user, group, name, names: known = {} } = Object(item);
    // Whoever is shown without a name has none any more.
    for (const own of [id, user, group]) names.delete(own);
    if (name && typeof (user ?? id) === "string") names.set(user ?? id, name);
    for (const [own, called] of Object.entries(known)) names.set(own, called);
  }
}

/** The refusal that a response is. A proxy's is not JSON. @param {Response} response @param {string} text */
function refusalOf({ headers, status }, text) {
  const problem = headers.get("Content-Type") === "application/json" ? JSON.parse(text) : {};
  return new Refusal(status, problem.error ?? `The server answers ${status}.`, problem.field);
}

/** Fetches a file from the API, for as long as that takes once it has begun. @param {string} path */
export async function download(path) {
  const waiting = new AbortController();
  const timer = setTimeout(() => waiting.abort(), WRITE_TIMEOUT_MS);
  const response = await fetch(`api/v1/${path}`, {
    headers: { Authorization: bearer(server.token) },
    signal: waiting.signal,
  }).finally(() => clearTimeout(timer));
  if (!response.ok) throw refusalOf(response, await response.text());
  return response.blob();
}

/**
 * Sends a request to the API, and returns its answer with the entity tag and the warnings.
 * @template T
 * @param {string} path
 * @param {{method?: string, body?: object, tag?: string, token?: string}} options `tag` goes as `If-Match`.
 * @returns {Promise<Answer<T>>}
 */
export async function exchange(path, { method = "GET", body, tag, token = server.token } = {}) {
  let response;
  let text;
  try {
    response = await fetch(`api/v1/${path}`, {
      method,
      body: body instanceof Blob ? body : JSON.stringify(body),
      headers: { Authorization: bearer(token), ...(tag && { "If-Match": tag }) },
      signal: AbortSignal.timeout(method === "GET" ? READ_TIMEOUT_MS : WRITE_TIMEOUT_MS),
      // Otherwise a browser lets only one tab at a time ask for an address.
      cache: "no-store",
    });
    text = await response.text();
  } catch {
    const doubt = method === "GET" ? "" : ", so this may or may not have been done. Look before you try again";
    throw new Error(`The server does not answer${doubt}.`);
  }
  // The header has whole seconds, so a small difference says nothing.
  const skew = Date.parse(response.headers.get("Date") ?? "") - Date.now();
  server.skew = Math.abs(skew) > 3000 ? skew : 0;
  if (!response.ok) throw refusalOf(response, text);
  const quoted = (response.headers.get("Warning") ?? "").matchAll(/"((?:[^"\\]|\\.)*)"/g);
  const warnings = [...quoted].map(([, warning]) => warning.replace(/\\(.)/g, "$1"));
  const answer = JSON.parse(text || "null");
  learnNames(answer);
  return { body: answer, tag: response.headers.get("ETag") ?? "", warnings };
}

/**
 * Sends a request to the API, and returns its answer's body.
 * @template T
 * @param {string} path
 * @param {string} method
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function request(path, method = "GET", body) {
  return (await exchange(path, { method, body })).body;
}

/**
 * Text with the escaped letters of its IDs written out, as in `sip:josé@example.org`. That names the same user.
 * What is no letter stays escaped, so that one ID cannot pass for another.
 * @param {string} text
 */
export function readable(text) {
  return text.replace(
    /%[CD][0-9A-F]%[89AB][0-9A-F]|%E[0-9A-F](%[89AB][0-9A-F]){2}|%F[0-4](%[89AB][0-9A-F]){3}/g,
    (escaped) => {
      try {
        const letter = decodeURIComponent(escaped);
        return /[\p{L}\p{M}\p{N}]/u.test(letter) ? letter : escaped;
      } catch {
        return escaped;
      }
    },
  );
}

/**
 * An ID as people read it, without what all of ours have in common.
 * @param {string | null | undefined} id
 */
export function short(id) {
  const [text, ending] = [id ?? "", `@${server.status?.domain}`];
  return readable(text.endsWith(ending) ? text.slice(0, -ending.length) : text).replace(/^sip:/, "");
}

/**
 * What people call a user or a group. Its ID follows a name, since two may have the same, unless it only repeats it.
 * @param {string | null | undefined} id
 */
export function called(id) {
  const name = names.get(id ?? "");
  /** @param {string} text */
  const bare = (text) => text.toLowerCase().replace(/[ -]/g, "");
  if (!name) return short(id);
  return bare(name) === bare(short(id)) ? name : `${name} (${short(id)})`;
}

/**
 * The ID that someone means, who may have written it as `short` does.
 * @param {string} text
 */
export function fullId(text) {
  if (text.includes(":")) return text;
  return text.includes("@") ? `sip:${text}` : `sip:${text}@${server.status?.domain}`;
}

/**
 * The entries of a list that was typed or pasted: spaces, lines, commas and semicolons all part them.
 * @param {string} text
 */
export function entries(text) {
  // What follows a semicolon and has an equals sign is a parameter of the ID before it.
  return text.split(/[\s,]+|;(?![\w-]+=)/).filter(Boolean);
}

addEventListener("signout", () => names.clear());
