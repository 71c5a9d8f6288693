// Where the units are, on the site's own map tiles if it has any. The projection is the tiles': Web Mercator.

import { called, request, server, short } from "./api.js";
import { duration, h, panel } from "./dom.js";

/** @typedef {{user: string, name: string, x: number, y: number, seconds: number}} Unit */
/** @typedef {{position: number[] | null, position_seconds?: number | null}} Located */

const [WIDTH, HEIGHT, TILE, MARGIN] = [480, 360, 256, 50];
const [LEAST_ZOOM, FIRST_ZOOM, MOST_ZOOM] = [0, 16, 19];
const EQUATOR_METRES = 40075017;
const READ_EVERY_MS = 3000;
/** How many pages of 1,000 signed-in users are read, and up to how many units in sight all have a label. */
const [MOST_PAGES, MOST_LABELS] = [20, 30];
/** The age at which a position is shown as an old one. */
const OLD_SECONDS = 300;

/** @type {Unit[]} */
let units = [];
let [readAt, dueAt, isCut] = [0, 0, false];
/** What the user has moved the plot to. Without it, all units are in sight. @type {{x: number, y: number, zoom: number} | undefined} */
let moved;

/** A position on a world that is 1 wide and 1 high. @param {number[]} position */
function project([north, east]) {
  const sine = Math.min(0.9962, Math.max(-0.9962, Math.sin((north * Math.PI) / 180)));
  return { x: (east + 180) / 360, y: 0.5 - Math.atanh(sine) / (2 * Math.PI) };
}

/** Reads the positions again if that is due. A failure leaves the old ones, which show their age. */
export async function readUnits() {
  if (Date.now() < dueAt) return;
  dueAt = Number.POSITIVE_INFINITY;
  try {
    const found = [];
    let [after, pages] = ["", 0];
    do {
      /** @type {{registrations: {user: string, name?: string, clients: Located[]}[], next: string | null}} */
      const page = await request(`registrations?limit=1000${after && `&after=${encodeURIComponent(after)}`}`);
      for (const { user, name, clients } of page.registrations) {
        const age = (/** @type {Located} */ client) => client.position_seconds ?? 0;
        const [newest] = clients.filter(({ position }) => position).sort((a, b) => age(a) - age(b));
        if (newest?.position)
          found.push({ user, name: name ?? short(user), ...project(newest.position), seconds: age(newest) });
      }
      after = page.next ?? "";
    } while (after && ++pages < MOST_PAGES);
    [units, readAt, isCut] = [found, Date.now(), Boolean(after)];
  } catch {
    // The console's own banner says that the server does not answer.
  }
  dueAt = Date.now() + READ_EVERY_MS;
}

/** The centre and the zoom at which some units are all in sight. @param {Unit[]} some */
function fit(some) {
  const span = (/** @type {"x" | "y"} */ axis) =>
    some.reduce(([least, most], unit) => [Math.min(least, unit[axis]), Math.max(most, unit[axis])], [1, 0]);
  const [[west, east], [top, bottom]] = [span("x"), span("y")];
  const scale = Math.min((WIDTH - 3 * MARGIN) / (east - west), (HEIGHT - MARGIN) / (bottom - top));
  const zoom = Math.max(LEAST_ZOOM, Math.min(FIRST_ZOOM, Math.floor(Math.log2(scale / TILE))));
  return { x: (west + east) / 2, y: (top + bottom) / 2, zoom };
}

/**
 * The tiles in sight, or else a grid in their place.
 * @param {number} left
 * @param {number} top
 * @param {number} zoom
 */
function ground(left, top, zoom) {
  const pattern = server.status?.tiles;
  const size = pattern ? TILE : TILE / 4;
  const parts = [];
  for (let row = Math.floor(top / size); row * size < top + HEIGHT; row++) {
    for (let column = Math.floor(left / size); column * size < left + WIDTH; column++) {
      const box = { x: column * size - left, y: row * size - top, width: size, height: size };
      const href = pattern?.replace("{z}", `${zoom}`).replace("{x}", `${column}`).replace("{y}", `${row}`);
      const exists = Math.min(row, column) >= 0 && Math.max(row, column) < 2 ** zoom;
      if (!href) parts.push(h("rect", { class: "grid", ...box }));
      else if (exists) parts.push(h("image", { href, "data-key": href, ...box }));
    }
  }
  return parts;
}

/**
 * A bar of a round length.
 * @param {{y: number, zoom: number}} view
 */
function scaleBar({ y, zoom }) {
  const perPixel = EQUATOR_METRES / Math.cosh((0.5 - y) * 2 * Math.PI) / (TILE * 2 ** zoom);
  const power = 10 ** Math.floor(Math.log10(100 * perPixel));
  const metres = power * ([5, 2, 1].find((factor) => factor * power <= 100 * perPixel) ?? 1);
  return [
    h("line", { class: "scale", x1: 12, x2: 12 + metres / perPixel, y1: HEIGHT - 12, y2: HEIGHT - 12 }),
    h("text", { x: 12, y: HEIGHT - 18 }, metres < 1000 ? `${metres} m` : `${metres / 1000} km`),
  ];
}

/**
 * The panel of positions.
 * @param {object} options
 * @param {Set<string>} options.talking
 * @param {{user: string, position: number[] | null}[]} options.endangered Those who are in an emergency.
 * @param {((user: string) => void) | undefined} options.call What a press on a unit does.
 * @param {() => void} options.draw
 */
export function plot({ talking, endangered, call, draw }) {
  const inDanger = new Set(endangered.map(({ user }) => user));
  // A radio that has gone silent is no longer signed in, and is still to be found.
  const lost = endangered.flatMap(({ user, position }) =>
    position && !units.some((unit) => unit.user === user)
      ? { user, name: called(user), ...project(position), seconds: Number.NaN }
      : [],
  );
  const all = [...units, ...lost];
  if (all.length === 0) return panel("Positions", [], h("p", { class: "quiet" }, "No unit has reported its position."));

  const view = moved ?? fit(all);
  const world = TILE * 2 ** view.zoom;
  const [left, top] = [Math.round(view.x * world - WIDTH / 2), Math.round(view.y * world - HEIGHT / 2)];
  const inSight = all
    .map((unit) => ({ ...unit, x: unit.x * world - left, y: unit.y * world - top }))
    .filter(({ x, y }) => x >= 0 && x <= WIDTH && y >= 0 && y <= HEIGHT)
    .sort((a, b) => Number(inDanger.has(a.user)) - Number(inDanger.has(b.user)));
  const marks = inSight.map(({ user, name, x, y, seconds }) => {
    const age = seconds + (Date.now() - readAt) / 1000;
    const isOld = !(age < OLD_SECONDS);
    const kind = inDanger.has(user) ? "endangered" : talking.has(user) ? "talking" : "";
    const when = Number.isNaN(age) ? "last known" : `${duration(age)} ago`;
    const isRight = x < WIDTH - 2 * MARGIN;
    return h(
      "g",
      { class: `unit ${kind} ${isOld ? "old" : ""}`, "data-key": user, onclick: () => call?.(short(user)) },
      h("title", {}, `${name}, ${when}`),
      h("circle", { cx: x, cy: y, r: kind ? 7 : 5 }),
      (kind || inSight.length <= MOST_LABELS) &&
        h(
          "text",
          { x: x + (isRight ? 10 : -10), y: y + 4, "text-anchor": isRight ? "start" : "end" },
          name,
          isOld && `, ${when}`,
        ),
    );
  });

  /** @type {(to: typeof moved) => void} */
  const move = (to) => {
    moved = to;
    draw();
  };
  /** @type {(right: number, down: number, closer?: number) => void} */
  const shift = (right, down, closer = 0) => {
    const { x, y, zoom } = moved ?? fit(units.length > 0 ? units : all);
    const size = TILE * 2 ** zoom;
    move({ x: x + right / size, y: y + down / size, zoom: Math.max(LEAST_ZOOM, Math.min(MOST_ZOOM, zoom + closer)) });
  };
  /** @param {Event} event */
  const onpointermove = (event) => {
    const { buttons, movementX, movementY, currentTarget } = /** @type {PointerEvent} */ (event);
    const scale = WIDTH / /** @type {Element} */ (currentTarget).clientWidth;
    if (buttons === 1) shift(-movementX * scale, -movementY * scale);
  };
  /** @param {Event} event */
  const onkeydown = (event) => {
    const steps = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
    const step = Reflect.get(steps, /** @type {KeyboardEvent} */ (event).key);
    if (step) shift(step[0] * MARGIN, step[1] * MARGIN);
    return !step;
  };
  /** @type {(text: string, label: string, onclick: () => void) => HTMLElement} */
  const tool = (text, label, onclick) => h("button", { type: "button", "aria-label": label, onclick }, text);
  const tools = [
    tool("−", "Zoom out", () => shift(0, 0, -1)),
    tool("+", "Zoom in", () => shift(0, 0, 1)),
    tool("All", "Show all units", () => move(undefined)),
  ];
  const label = `Positions of ${inSight.length} units. The arrow keys move the plot.`;
  const hidden = all.length - inSight.length;
  const hiddenInDanger =
    inDanger.size > 0 && all.some(({ user }) => inDanger.has(user) && !inSight.some((own) => own.user === user));
  return panel(
    "Positions",
    tools,
    h(
      "svg",
      {
        class: "plot",
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        role: "img",
        "aria-label": label,
        tabindex: 0,
        onpointermove,
        onkeydown,
      },
      h("g", { "data-key": "ground" }, ground(left, top, view.zoom)),
      h("g", { "data-key": "units" }, marks),
      scaleBar(view),
    ),
    hidden > 0 &&
      h(
        "p",
        { class: hiddenInDanger ? "error" : "quiet" },
        `${hidden} out of sight`,
        hiddenInDanger && ", one in an emergency",
      ),
    isCut && h("p", { class: "quiet" }, `Only the first ${MOST_PAGES},000 users who are signed in are looked at.`),
  );
}
