// @ts-check
// The preview map. Positions are in pixels of level 0, from the grid's north-west corner.

/**
 * @typedef {[number, number, number, number]} Bounds West, south, east and north.
 * @typedef {{ projection: string, extent: Bounds, coverage: Bounds, tile_width: number, tile_height: number,
 *   max_level: number, metatile: number }} Grid
 * @typedef {{ x: number, y: number }} Point
 * @typedef {{ level: number, column: number, row: number }} Address
 * @typedef {Address & { element: HTMLElement, request: AbortController, isSettled: boolean }} Tile
 */

const EARTH_RADIUS = 6378137;
const DEGREE = Math.PI / 180;
/** As on the server: a box that ends this close to a tile's edge, in tiles, does not touch the next one. */
const TOLERANCE = 1e-6;
/** How many tiles are shown each way from the centre, however small they are. */
const REACH = 16;
/** How many levels away a tile may be, and stand in for one that is loading. */
const STAND_IN_LEVELS = 4;
const KEY_STEP = 100;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(value: number, least: number, most: number) => number} */
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

/** @type {{ name: string, srs: string, attribution: string | null, format: string, grid: Grid }} */
const layer = JSON.parse(byId("layer").textContent || "");
const { grid } = layer;
const map = byId("map");
const base = location.pathname.replace(/\/+$/, "");
const isMercator = grid.projection === "web-mercator";
const unitsPerPixel = (grid.extent[3] - grid.extent[1]) / grid.tile_height;
const northWest = fromUnits(grid.coverage[0], grid.coverage[3]);
const southEast = fromUnits(grid.coverage[2], grid.coverage[1]);

const view = { x: 0, y: 0, zoom: 0 };
/** @type {Map<string, Tile>} */
const tiles = new Map();
let isDrawPending = false;
let hashTimer = 0;

// The view

/** @param {number} easting @param {number} northing @returns {Point} */
function fromUnits(easting, northing) {
  return { x: (easting - grid.extent[0]) / unitsPerPixel, y: (grid.extent[3] - northing) / unitsPerPixel };
}

/** The zoom at which the whole layer just fits the window. */
function fittingZoom() {
  const scale = Math.min(innerWidth / (southEast.x - northWest.x), innerHeight / (southEast.y - northWest.y));
  return Math.log2(Math.max(scale, 1 / 16));
}

/** @param {number} zoom */
const allowedZoom = (zoom) => clamp(zoom, Math.min(0, Math.floor(fittingZoom())), grid.max_level + 2);

/** @param {Point} centre @param {number} zoom */
function moveTo({ x, y }, zoom) {
  view.x = clamp(x, northWest.x, southEast.x);
  view.y = clamp(y, northWest.y, southEast.y);
  view.zoom = allowedZoom(zoom);
  requestDraw();
  // Browsers limit how often the URL may change.
  clearTimeout(hashTimer);
  hashTimer = setTimeout(writeHash, 200);
}

function fit() {
  moveTo({ x: (northWest.x + southEast.x) / 2, y: (northWest.y + southEast.y) / 2 }, Math.floor(fittingZoom()));
}

/**
 * Zooms, and moves what is at one point of the window to another.
 * @param {Point} from @param {Point} to @param {number} levels
 */
function drag(from, to, levels) {
  const zoom = allowedZoom(view.zoom + levels);
  /** @type {(axis: "x" | "y", size: number) => number} */
  const moved = (axis, size) =>
    view[axis] + (from[axis] - size / 2) / 2 ** view.zoom - (to[axis] - size / 2) / 2 ** zoom;
  moveTo({ x: moved("x", innerWidth), y: moved("y", innerHeight) }, zoom);
}

/** `#zoom/north/east`: degrees in Web Mercator, as on other maps, and otherwise the layer's units. */
function writeHash() {
  let [north, east] = [grid.extent[3] - view.y * unitsPerPixel, grid.extent[0] + view.x * unitsPerPixel];
  let pixel = unitsPerPixel / 2 ** view.zoom;
  if (isMercator) {
    north = Math.atan(Math.sinh(north / EARTH_RADIUS)) / DEGREE;
    east /= EARTH_RADIUS * DEGREE;
    pixel *= Math.cos(north * DEGREE) / (EARTH_RADIUS * DEGREE);
  }
  const digits = clamp(Math.ceil(-Math.log10(pixel)) + 1, 0, 15);
  const numbers = [view.zoom.toFixed(2), north.toFixed(digits), east.toFixed(digits)].map(Number);
  history.replaceState(null, "", `#${numbers.join("/")}`);
}

function readHash() {
  const numbers = location.hash.slice(1).split("/").map(parseFloat);
  if (numbers.length !== 3 || !numbers.every(Number.isFinite)) return fit();
  const [zoom, north, east] = numbers;
  if (!isMercator) return moveTo(fromUnits(east, north), zoom);
  const northing = Math.asinh(Math.tan(clamp(north, -89, 89) * DEGREE)) * EARTH_RADIUS;
  moveTo(fromUnits(east * DEGREE * EARTH_RADIUS, northing), zoom);
}

// Tiles

/** @param {Address} address */
const nameOf = ({ level, column, row }) => `${level}/${column}/${row}`;

/**
 * The tiles that exist and are in the window, from the centre outwards.
 * @param {number} level @returns {Address[]}
 */
function visible(level) {
  /** @type {(axis: "x" | "y", windowSize: number, tileSize: number) => { index: number, distance: number }[]} */
  const along = (axis, windowSize, tileSize) => {
    const size = tileSize / 2 ** level;
    const [centre, half] = [view[axis] / size, Math.min(windowSize / 2 / 2 ** view.zoom / size, REACH)];
    const first = Math.floor(Math.max(centre - half, northWest[axis] / size + TOLERANCE));
    const end = Math.max(Math.ceil(Math.min(centre + half, southEast[axis] / size - TOLERANCE)), first + 1);
    return Array.from({ length: end - first }, (_, n) => ({ index: first + n, distance: first + n + 0.5 - centre }));
  };
  const columns = along("x", innerWidth, grid.tile_width);
  return along("y", innerHeight, grid.tile_height)
    .flatMap((y) => columns.map((x) => ({ column: x.index, row: y.index, away: Math.hypot(x.distance, y.distance) })))
    .sort((a, b) => a.away - b.away)
    .map(({ column, row }) => ({ level, column, row }));
}

/**
 * Whether one tile lies within the other.
 * @param {Address} a @param {Address} b @returns {boolean}
 */
function overlap(a, b) {
  if (a.level > b.level) return overlap(b, a);
  return b.column >> (b.level - a.level) === a.column && b.row >> (b.level - a.level) === a.row;
}

function requestDraw() {
  if (!isDrawPending) requestAnimationFrame(draw);
  isDrawPending = true;
}

function draw() {
  isDrawPending = false;
  const level = clamp(Math.round(view.zoom), 0, grid.max_level);
  const wanted = new Set(visible(level).map((address) => tiles.get(nameOf(address)) || addTile(address)));
  const loading = [...wanted].filter((tile) => !tile.isSettled);
  for (const [name, tile] of tiles) {
    const distance = Math.abs(tile.level - level);
    const standsIn = () => tile.isSettled && distance <= STAND_IN_LEVELS && loading.some((gap) => overlap(gap, tile));
    if (wanted.has(tile) || standsIn()) {
      place(tile, distance);
    } else {
      tile.request.abort();
      tile.element.remove();
      tiles.delete(name);
    }
  }
  byId("facts").textContent = `${layer.srs} · ${layer.format} · level ${level} of ${grid.max_level}`;
}

/** @param {Tile} tile @param {number} distance From the level that is shown. */
function place({ level, column, row, element }, distance) {
  // Neighbours round their common edge alike, which leaves no seam.
  /** @type {(index: number, tileSize: number, centre: number, windowSize: number) => number} */
  const edge = (index, tileSize, centre, windowSize) =>
    Math.round(((index * tileSize) / 2 ** level - centre) * 2 ** view.zoom + windowSize / 2);
  const [left, right] = [column, column + 1].map((index) => edge(index, grid.tile_width, view.x, innerWidth));
  const [top, bottom] = [row, row + 1].map((index) => edge(index, grid.tile_height, view.y, innerHeight));
  element.style.cssText =
    `left: ${left}px; top: ${top}px; width: ${right - left}px; height: ${bottom - top}px; z-index: ${-distance}`;
  element.classList.toggle("current", distance === 0);
}

/** @param {HTMLElement} parent @param {string} text */
function addText(parent, text) {
  return parent.appendChild(Object.assign(document.createElement("p"), { textContent: text }));
}

/** @param {Address} address @returns {Tile} */
function addTile(address) {
  const element = map.appendChild(Object.assign(document.createElement("div"), { className: "tile" }));
  element.classList.toggle("block-west", grid.metatile > 1 && address.column % grid.metatile === 0);
  element.classList.toggle("block-north", grid.metatile > 1 && address.row % grid.metatile === 0);
  const tile = { ...address, element, request: new AbortController(), isSettled: false };
  tiles.set(nameOf(tile), tile);
  load(tile)
    .catch((error) => {
      element.classList.add("failed");
      addText(element, error.message);
    })
    .finally(() => {
      tile.isSettled = true;
      requestDraw();
    });
  return tile;
}

/** @param {Tile} tile */
async function load(tile) {
  const label = Object.assign(addText(tile.element, nameOf(tile)), { className: "label" });
  // The browser's own cache would repeat an old x-cache, and hide an expiry.
  const options = /** @type {const} */ ({ cache: "no-store", signal: tile.request.signal });
  const reply = await fetch(`${base}/${nameOf(tile)}.${layer.format}${location.search}`, options);
  label.dataset.cache = reply.headers.get("x-cache") || "";
  label.append(` ${label.dataset.cache}`);
  if (!reply.ok) throw new Error(`${reply.status}: ${(await reply.text()).slice(0, 500) || reply.statusText}`);
  const body = await reply.blob();
  if (body.size === 0) return;
  const isVector = layer.format === "pbf";
  tile.element.prepend(isVector ? drawVector(new Uint8Array(await body.arrayBuffer())) : await drawRaster(body));
}

/** @param {number} width @param {number} height */
function newPen(width, height) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  return /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
}

/** @param {Blob} body */
async function drawRaster(body) {
  const picture = await createImageBitmap(body);
  const pen = newPen(picture.width, picture.height);
  pen.drawImage(picture, 0, 0);
  picture.close();
  return pen.canvas;
}

// Vector tiles: Protocol Buffers, with the field numbers of the Mapbox Vector Tile specification

const WIRE = { varint: 0, fixed64: 1, bytes: 2, fixed32: 5 };
const FIELD = { layer: 3, layerName: 1, feature: 2, extent: 5, featureType: 3, geometry: 4 };
const COMMAND = { moveTo: 1, closePath: 7 };
const POINT_TYPE = 1;

class Reader {
  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.bytes = bytes;
    this.at = 0;
  }

  get hasMore() {
    return this.at < this.bytes.length;
  }

  /** @param {number} count */
  skip(count) {
    if (count > this.bytes.length - this.at) throw new Error("The vector tile is cut short.");
    this.at += count;
  }

  varint() {
    for (let value = 0, weight = 1; weight < 2 ** 70; weight *= 128) {
      this.skip(1);
      const byte = this.bytes[this.at - 1];
      value += (byte & 127) * weight;
      if (byte < 128) return value;
    }
    throw new Error("The vector tile holds a number that is too long.");
  }

  zigzag() {
    const value = this.varint();
    return (value >>> 1) ^ -(value & 1);
  }
}

/**
 * A message's numbers and nested parts, by field.
 * @param {Uint8Array} bytes
 */
function readMessage(bytes) {
  /** @type {Record<number, number | undefined>} */
  const numbers = {};
  /** @type {Record<number, Uint8Array[] | undefined>} */
  const parts = {};
  for (const reader = new Reader(bytes); reader.hasMore; ) {
    const key = reader.varint();
    const [field, wire] = [key >>> 3, key & 7];
    if (wire === WIRE.varint) {
      numbers[field] = reader.varint();
    } else if (wire === WIRE.bytes) {
      const length = reader.varint();
      reader.skip(length);
      (parts[field] = parts[field] || []).push(bytes.subarray(reader.at - length, reader.at));
    } else if (wire === WIRE.fixed32 || wire === WIRE.fixed64) {
      reader.skip(wire === WIRE.fixed32 ? 4 : 8);
    } else {
      throw new Error("This is not a vector tile.");
    }
  }
  return { numbers, parts: (/** @type {number} */ field) => parts[field] || [] };
}

/**
 * Outlines, in a colour for each of the tile's layers.
 * @param {Uint8Array} bytes
 */
function drawVector(bytes) {
  const density = Math.min(2 * devicePixelRatio, 1024 / Math.max(grid.tile_width, grid.tile_height));
  const pen = newPen(Math.ceil(grid.tile_width * density), Math.ceil(grid.tile_height * density));
  pen.lineWidth = density;
  pen.lineJoin = "round";
  for (const content of readMessage(bytes).parts(FIELD.layer).map(readMessage)) {
    const [name = new Uint8Array()] = content.parts(FIELD.layerName);
    pen.strokeStyle = `hsl(${name.reduce((hue, byte) => (hue * 31 + byte) % 360, 0)}, 65%, 45%)`;
    for (const feature of content.parts(FIELD.feature).map(readMessage)) {
      const isPoint = feature.numbers[FIELD.featureType] === POINT_TYPE;
      for (const geometry of feature.parts(FIELD.geometry)) {
        outline(pen, new Reader(geometry), content.numbers[FIELD.extent] || 4096, isPoint);
      }
    }
  }
  return pen.canvas;
}

/** @param {CanvasRenderingContext2D} pen @param {Reader} geometry @param {number} extent @param {boolean} isPoint */
function outline(pen, geometry, extent, isPoint) {
  let [x, y] = [0, 0];
  pen.beginPath();
  while (geometry.hasMore) {
    const header = geometry.varint();
    const command = header & 7;
    if (command === COMMAND.closePath) {
      pen.closePath();
      continue;
    }
    for (let count = header >>> 3; count > 0; count--) {
      x += (geometry.zigzag() * pen.canvas.width) / extent;
      y += (geometry.zigzag() * pen.canvas.height) / extent;
      if (isPoint) pen.rect(x - pen.lineWidth, y - pen.lineWidth, 2 * pen.lineWidth, 2 * pen.lineWidth);
      else if (command === COMMAND.moveTo) pen.moveTo(x, y);
      else pen.lineTo(x, y);
    }
  }
  pen.stroke();
}

// Input

/** @type {Map<number, Point>} */
const pointers = new Map();
/** @param {MouseEvent} event */
const pointOf = (event) => ({ x: event.clientX, y: event.clientY });

/** The middle of the first two fingers, and how far apart they are. */
function grip() {
  const [a, b = a] = pointers.values();
  return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, spread: Math.hypot(a.x - b.x, a.y - b.y) };
}

map.addEventListener("pointerdown", (event) => {
  if (event.button !== 0) return;
  pointers.set(event.pointerId, pointOf(event));
  map.setPointerCapture(event.pointerId);
});
map.addEventListener("pointermove", (event) => {
  if (!pointers.has(event.pointerId)) return;
  const before = grip();
  pointers.set(event.pointerId, pointOf(event));
  const after = grip();
  drag(before, after, before.spread && after.spread ? Math.log2(after.spread / before.spread) : 0);
});
map.addEventListener("pointerup", (event) => pointers.delete(event.pointerId));
map.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
map.addEventListener("dblclick", (event) => drag(pointOf(event), pointOf(event), event.shiftKey ? -1 : 1));
map.addEventListener("wheel", (event) => {
  event.preventDefault();
  // A pinch on a trackpad comes as small steps with the control key.
  const perLevel = event.deltaMode !== WheelEvent.DOM_DELTA_PIXEL ? 6 : event.ctrlKey ? 70 : 240;
  drag(pointOf(event), pointOf(event), clamp(-event.deltaY / perLevel, -1, 1));
}, { passive: false });

/** @type {(x: number, y: number) => () => void} */
const pan = (x, y) => () => drag({ x: x * KEY_STEP, y: y * KEY_STEP }, { x: 0, y: 0 }, 0);
const zoomIn = () => moveTo(view, Math.round(view.zoom) + 1);
const zoomOut = () => moveTo(view, Math.round(view.zoom) - 1);
const toggleBorders = () => byId("borders").setAttribute("aria-pressed", String(map.classList.toggle("borders")));

/** @type {Record<string, (() => void) | undefined>} */
const KEYS = {
  "+": zoomIn, "=": zoomIn, "-": zoomOut, 0: fit, b: toggleBorders, B: toggleBorders,
  ArrowLeft: pan(-1, 0), ArrowRight: pan(1, 0), ArrowUp: pan(0, -1), ArrowDown: pan(0, 1),
};
addEventListener("keydown", (event) => {
  const action = KEYS[event.key];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
});
for (const [id, action] of Object.entries({ in: zoomIn, out: zoomOut, fit, borders: toggleBorders })) {
  byId(id).addEventListener("click", action);
}
addEventListener("resize", requestDraw);
addEventListener("hashchange", readHash);

document.title = byId("name").textContent = layer.name;
byId("attribution").textContent = layer.attribution;
readHash();
