// @ts-check
// Draws `api/v1/overview` into status.html. Names reach the page only as text nodes.

/**
 * @typedef {{name: string, key: string, version: string, readiness: string, uptime_seconds: number,
 *   replicas: number, memory_used: number, memory_limit: number}} ThisNode
 * @typedef {{name: string, key: string, address: string, weight: number, state: string, share: number,
 *   failure_domain: ?string, round_trip_ms: ?number, packet_bytes: ?number, loss: ?number,
 *   silent_seconds: ?number}} Member
 * @typedef {{unix_ms: number, bytes: Record<string, number>, replies: Record<string, number>, failed: number,
 *   origin_bytes: number}} Sample
 * @typedef {{name: string, used: number, size: number, chunks: number, policy: string, failing: boolean,
 *   evictions: number, skipped_writes: number, damaged_chunks: number}} Zone
 * @typedef {{site: string, url: string, standing: string, eligible: boolean, response_ms: ?number,
 *   last_failure: ?string}} Origin
 * @typedef {{site: string, object: string, state: string, from: string, length: ?number, bytes: ?number[],
 *   waiting: number, age_ms: number}} Run
 * @typedef {{node: ThisNode, members: Member[], problems: string[], traffic: Sample[],
 *   sites: {name: string, kind: string}[], zones: Zone[], origins: Origin[], downloading: number,
 *   downloads: Run[]}} Overview
 * @typedef {{name: string, answered: boolean, length: ?number, total_chunks: ?number, chunks: number[][]}} Holder
 * @typedef {keyof typeof MARKS} Tone
 * @typedef {{tone: Tone, what: string, next: string}} Finding
 * @typedef {Node | string} Child
 */

const REFRESH_MS = 2000;
const PATIENCE_MS = 5000;
/** What the rates and the verdict look back on. */
const RECENT_MS = 60000;
const SOURCES = ["memory", "disk", "peer", "origin"];
/** Each tone has a shape too, so that colour is never the only sign. */
const MARKS = { bad: "✕", warn: "▲", good: "✓", busy: "↓", idle: "○" };
/** @type {Record<string, Tone>} */
const MEMBER_TONES = { alive: "good", suspect: "warn", leaving: "idle", down: "bad" };
/** @type {Record<string, string>} */
const EXAMPLE_PATHS = { http: "/path/to/file.mp4", joystream: "Object id", tiles: "z/x/y" };

// Words and numbers

/** @type {(values: number[]) => number} */
const sum = (values) => values.reduce((total, value) => total + value, 0);
/** @type {(n: number, noun: string) => string} */
const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
/** @type {(n: number) => string} */
const rounded = (n) => String(Number(n.toFixed(n < 1 ? 2 : n < 100 ? 1 : 0)));
/** @type {(part: number, whole: number) => string} */
const percent = (part, whole) => (whole > 0 ? `${((100 * part) / whole).toFixed(1)}%` : "–");
/** @type {(ms: ?number) => string} */
const latency = (ms) => (ms === null ? "–" : `${rounded(ms)} ms`);

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${rounded(bytes / 1024 ** power)}\u00a0${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/**
 * The subject of a sentence about any number of things.
 * @param {string[]} names
 */
function subject(names) {
  const more = names.length > 3 ? ` and ${names.length - 3} more` : "";
  return `${names.slice(0, 3).join(", ")}${more} ${names.length === 1 ? "is" : "are"}`;
}

// Elements

/** @param {string} namespace */
function builder(namespace) {
  /** @type {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => Element} */
  return (tag, attributes = {}, ...children) => {
    const element = document.createElementNS(namespace, tag);
    Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
    element.append(...children);
    return element;
  };
}
const html = builder("http://www.w3.org/1999/xhtml");
const svg = builder("http://www.w3.org/2000/svg");

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(text: string) => Element} */
const note = (text) => html("small", {}, text);
/** @type {(text: string) => Element} */
const empty = (text) => html("p", { class: "empty" }, text);
/** @type {(title: string, detail: string) => Element} */
const heading = (title, detail) => html("h2", {}, `${title} `, note(detail));
/** @type {(tone: Tone, text: string) => Element} */
const badge = (tone, text) => html("span", { class: `badge ${tone}` }, `${MARKS[tone]} ${text}`);
/** @type {(left: Child[], right: Child, ...below: Child[]) => Element} */
const item = (left, right, ...below) =>
  html("div", { class: "item" }, html("div", { class: "row" }, html("span", {}, ...left), right), ...below);

/**
 * @param {string[]} titles
 * @param {Child[][][]} rows
 */
function table(titles, rows) {
  const head = html("tr", {}, ...titles.map((title) => html("th", {}, title)));
  const body = rows.map((cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, ...cell))));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, head), html("tbody", {}, ...body)));
}

/**
 * A track from 0 to `whole`, filled from the start to the end of each span.
 * @param {number[][]} spans
 */
function bar(spans, whole = 1, kind = "") {
  const at = (/** @type {number} */ value) => (100 * value) / Math.max(whole, 1);
  const rects = spans.map(([from, to]) => svg("rect", { x: at(from), width: Math.max(at(to - from), 0.3), height: 1 }));
  const cells = Array.from({ length: kind === "chunks" && whole <= 100 ? whole : 0 }, (_, n) => at(n)).slice(1);
  const frame = { class: `bar ${kind}`, viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" };
  return svg("svg", frame, ...rects, ...cells.map((x) => svg("line", { x1: x, x2: x, y2: 1 })));
}

/**
 * Changes only what differs, so that focus and scroll positions stay.
 * @param {Element} shown
 * @param {Element} next
 */
function patch(shown, next) {
  const [before, after] = [[...shown.childNodes], [...next.childNodes]];
  before.slice(after.length).forEach((child) => child.remove());
  after.forEach((child, index) => {
    const old = before[index];
    if (!old) {
      shown.append(child);
    } else if (old instanceof Element && child instanceof Element && old.tagName === child.tagName) {
      old.getAttributeNames().forEach((name) => child.hasAttribute(name) || old.removeAttribute(name));
      for (const { name, value } of child.attributes) {
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      patch(old, child);
    } else if (!old.isEqualNode(child)) {
      old.replaceWith(child);
    }
  });
}

/** @type {(id: string, children: Child[]) => void} */
const show = (id, children) => patch(byId(id), html("div", {}, ...children));

/**
 * Rows come and go, so a panel stands still while something in it is selected.
 * @param {string} id
 * @param {Child[]} children
 */
function showPanel(id, children) {
  const selection = document.getSelection();
  const isHeld = selection !== null && !selection.isCollapsed && selection.containsNode(byId(id), true);
  byId(id).classList.toggle("held", isHeld);
  if (!isHeld) show(id, children);
}

// Traffic

/**
 * What was counted between two samples.
 * @param {Sample} from
 * @param {Sample} to
 */
function between(from, to) {
  const replies = (/** @type {string} */ result) => to.replies[result] - from.replies[result];
  const bytes = SOURCES.map((source) => to.bytes[source] - from.bytes[source]);
  return {
    seconds: Math.max(to.unix_ms - from.unix_ms, 1) / 1000,
    bytes,
    cachedBytes: sum(bytes) - bytes[SOURCES.indexOf("origin")],
    replies: sum(Object.keys(to.replies).map(replies)),
    cachedReplies: sum(["hit", "revalidated", "stale"].map(replies)),
    failed: to.failed - from.failed,
    originBytes: to.origin_bytes - from.origin_bytes,
  };
}

/**
 * @param {Sample[]} samples
 * @param {number} ms
 */
function latest(samples, ms) {
  const last = samples[samples.length - 1];
  return between(samples.find((sample) => last.unix_ms - sample.unix_ms <= ms) ?? last, last);
}

/** @param {Overview} overview */
function figures({ traffic }) {
  const [now, all] = [latest(traffic, RECENT_MS), latest(traffic, Infinity)];
  const perSecond = (/** @type {number} */ bytes) => `${size(bytes / now.seconds)}/s`;
  const span = duration(all.seconds);
  return [
    ["Sent to clients", perSecond(sum(now.bytes)), `fetching ${perSecond(now.originBytes)} itself`],
    ["Requests", `${rounded(now.replies / now.seconds)}/s`, `${now.failed} failed in ${duration(now.seconds)}`],
    ["Hits by requests", percent(all.cachedReplies, all.replies), `of ${count(all.replies, "request")} in ${span}`],
    ["Hits by bytes", percent(all.cachedBytes, sum(all.bytes)), `of ${size(sum(all.bytes))} in ${span}`],
  ].map(([title, value, detail]) => html("div", {}, html("dt", {}, title), html("dd", {}, value, note(detail))));
}

/**
 * Stacked rates, with the first source at the bottom.
 * @param {Sample[]} traffic
 */
function chart(traffic) {
  const end = traffic[traffic.length - 1].unix_ms;
  // The newest sample follows the one before it by any time at all, and a sliver of time gives a wild rate.
  const samples = traffic.filter(({ unix_ms }, n) => n === 0 || n === traffic.length - 1 || end - unix_ms > 2500);
  const steps = samples.slice(1).map((sample, n) => between(samples[n], sample));
  const rates = [steps[0], ...steps].map(({ bytes, seconds }) => bytes.map((sent) => sent / seconds));
  const peak = Math.max(1024, ...rates.map(sum));
  const step = 2 ** Math.floor(Math.log2(peak) - 1);
  const top = step * Math.ceil(peak / step);
  const minutes = [1, 2, 4, 6, 8].find((span) => span * 60000 >= end - samples[0].unix_ms) ?? 10;
  const x = (/** @type {Sample} */ { unix_ms }) => Math.max(0, 100 - (end - unix_ms) / (minutes * 600));
  const edge = (/** @type {number} */ layers) =>
    samples.map((sample, n) => `${x(sample)},${100 - (100 * sum(rates[n].slice(0, layers))) / top}`);
  const areas = SOURCES.map((source, layer) => {
    const points = [...edge(layer + 1), ...edge(layer).reverse()].join(" ");
    return svg("polygon", { points, style: `--source: var(--${source})` }, svg("title", {}, source));
  });
  const lines = [0, 25, 50, 75, 100].map((y) => svg("line", { x2: 100, y1: y, y2: y }));
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": "Rates by source" };
  const ago = (/** @type {number} */ seconds) => note(seconds ? `${duration(seconds)} ago` : "now");
  return html(
    "div",
    { class: "chart" },
    html("div", { class: "rates" }, ...[top, top / 2, 0].map((rate) => note(`${size(rate)}/s`))),
    svg("svg", frame, ...lines, ...areas),
    html("div", { class: "times" }, ...[minutes * 60, minutes * 30, 0].map(ago)),
  );
}

/** @param {Overview} overview */
function trafficPanel({ traffic }) {
  const now = latest(traffic, RECENT_MS);
  const legend = SOURCES.map((source, n) => {
    const [label, rate] = [`${source} ${percent(now.bytes[n], sum(now.bytes))}`, size(now.bytes[n] / now.seconds)];
    return html("div", { style: `--source: var(--${source})` }, note(label), html("b", {}, `${rate}/s`));
  });
  const title = heading("Traffic by source", `from this node; rates of the last ${duration(now.seconds)}`);
  return [title, chart(traffic), html("div", { class: "legend" }, ...legend)];
}

// The ring

/** @type {(radius: number, turn: number) => number[]} */
const polar = (radius, turn) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];
/**
 * Path data that starts with a point.
 * @type {(radius: number, from: number, to: number) => string}
 */
const curve = (radius, from, to) =>
  `${polar(radius, from)} A${radius},${radius} 0 ${+(Math.abs(to - from) > 0.5)} ${+(to > from)} ${polar(radius, to)}`;

/**
 * A member's many points, gathered into one arc.
 * @param {Member} member
 * @param {number} start
 */
function arc({ name, key, state, share }, start, isSelf = false) {
  const [tone, gap, middle] = [MEMBER_TONES[state], Math.min(0.004, share / 8), start + share / 2];
  const [from, to] = [start + gap, start + share - gap];
  const parts = [
    svg("title", {}, `${name}: ${state}, ${percent(share, 1)}`),
    svg("path", { d: `M${curve(108, from, to)} L${curve(78, to, from)} Z` }),
  ];
  const letters = Math.floor(share * 80) - 2;
  if (letters >= 3) {
    // Names in a cluster tend to differ at their ends. Those in the lower half run backwards, to stay upright.
    const label = name.length > letters ? `…${name.slice(1 - letters)}` : name;
    const guide = Math.abs(middle - 0.5) < 0.25 ? curve(93, to, from) : curve(93, from, to);
    parts.push(svg("path", { id: `arc-${key}`, class: "guide", d: `M${guide}` }));
    const text = tone === "good" ? label : `${MARKS[tone]} ${label}`;
    parts.push(svg("text", {}, svg("textPath", { href: `#arc-${key}`, startOffset: "50%" }, text)));
  } else if (tone !== "good") {
    const [x, y] = polar(115, middle);
    parts.push(svg("text", { class: "mark", x, y }, MARKS[tone]));
  }
  return svg("g", { class: `arc ${tone}${isSelf && tone === "good" ? " self" : ""}` }, ...parts);
}

/** @param {Overview} overview */
function ringPanel({ node, members: unsorted }) {
  const members = [...unsorted].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const shares = members.map(({ share }) => share);
  const alive = members.filter(({ state }) => state === "alive").length;
  const drawing = svg(
    "svg",
    { viewBox: "-120 -120 240 240", role: "img", "aria-label": "Each member's share of the ring" },
    ...members.map((member, n) => arc(member, sum(shares.slice(0, n)), member.key === node.key)),
    svg("text", { class: "count", y: -8 }, `${alive}/${members.length}`),
    svg("text", { y: 20 }, "members alive"),
  );
  const rank = (/** @type {Member} */ { state, key }) => (state !== "alive" ? 0 : key === node.key ? 1 : 2);
  const rows = members.sort((a, b) => rank(a) - rank(b)).map((member) => {
    const silence = `silent ${duration(member.silent_seconds ?? 0)}`;
    const heard = member.state === "alive" ? latency(member.round_trip_ms) : silence;
    const packets = member.state === "alive" && member.loss !== null
      ? [note(`${member.packet_bytes} B packets`), note(`${percent(member.loss, 1)} lost`)]
      : [];
    return [
      [html("b", {}, member.name), note(member.address), ...(member.failure_domain ? [note(member.failure_domain)] : [])],
      [percent(member.share, 1)],
      [badge(MEMBER_TONES[member.state], member.state), note(member.key === node.key ? "this node" : heard), ...packets],
    ];
  });
  const copies = Math.min(node.replicas, members.length);
  const title = heading("Ring", `each object is kept on ${count(copies, "member")}`);
  return [title, html("div", { class: "ring" }, drawing, table(["Member", "Share", "Health"], rows))];
}

// Downloads, zones and origins

/** @param {Run} run */
function download({ site, object, state, from, length, bytes, waiting, age_ms }) {
  const status =
    state === "downloading"
      ? badge("busy", `downloading from ${from}`)
      : badge("idle", state === "waiting" ? "waiting for a slot" : "looking for a source");
  const place = bytes && length ? `, at ${size(bytes[0])} of ${size(length)}` : "";
  const left = bytes ? `${size(bytes[1] - bytes[0])} to go${place}` : "head only";
  const facts = [site, left, duration(age_ms / 1000), ...(waiting ? [`${waiting} waiting`] : [])];
  const map = bar(bytes && length ? [bytes] : [], length ?? 1);
  return item([html("code", {}, object)], status, map, note(facts.join(" · ")));
}

/** @param {Overview} overview */
function downloadsPanel({ downloading, downloads }) {
  if (!downloads.length && !downloading) return [heading("Downloads", ""), empty("This node is downloading nothing.")];
  const title = heading("Downloads", `${count(downloading, "object")} on this node; bars mark what is to come`);
  return [title, html("div", { class: "scroll" }, ...downloads.map(download))];
}

/** @param {Overview} overview */
function zonesPanel({ node, zones }) {
  /** @type {(used: number, limit: number) => [string, Element]} */
  const gauge = (used, limit) => [`${size(used)} of ${size(limit)}`, bar(used ? [[0, used]] : [], limit)];
  const rows = zones.map((zone) => {
    const facts = [zone.policy, count(zone.chunks, "chunk"), count(zone.evictions, "eviction")];
    if (zone.skipped_writes) facts.push(count(zone.skipped_writes, "skipped write"));
    if (zone.damaged_chunks) facts.push(count(zone.damaged_chunks, "damaged chunk"));
    const name = [html("b", {}, zone.name), " ", zone.failing ? badge("bad", "failing") : badge("good", "working")];
    return item(name, ...gauge(zone.used, zone.size), note(facts.join(" · ")));
  });
  const memory = item(["Memory budget"], ...gauge(node.memory_used, node.memory_limit));
  return [heading("Zones", "on this node"), html("div", { class: "scroll" }, ...rows, memory)];
}

/** When each origin was last seen out of use. One that fails now and then would only flicker. */
const setbacks = /** @type {Map<string, number>} */ (new Map());
/** @type {(origin: Origin) => string} */
const originId = ({ site, url }) => `${site} ${url}`;
/** @type {(origin: Origin) => boolean} */
const isShaky = (origin) => origin.standing !== "vetted" && setbacks.has(originId(origin));
/** @type {(origin: Origin) => string} */
const cause = (origin) => origin.last_failure ?? "no probe has reached it yet";

/** @param {Origin[]} origins */
function noteSetbacks(origins) {
  origins.forEach((origin) => origin.eligible || setbacks.set(originId(origin), Date.now()));
  setbacks.forEach((when, id) => Date.now() - when > RECENT_MS && setbacks.delete(id));
}

/** @param {Overview} overview */
function originsPanel({ origins }) {
  const standing = (/** @type {Origin} */ origin) => {
    if (!origin.eligible) return badge("bad", origin.standing);
    if (isShaky(origin)) return badge("warn", "failed lately");
    return origin.standing === "vetted" ? badge("good", "vetted") : badge("idle", "not vetted");
  };
  const rows = origins.map((origin) => [
    [html("code", {}, origin.url), note(origin.site), ...(isShaky(origin) ? [note(cause(origin))] : [])],
    [latency(origin.response_ms)],
    [standing(origin)],
  ]);
  const body = rows.length ? table(["Address", "Answers in", "Standing"], rows) : empty("No origin is known yet.");
  return [heading("Origins", "as this node finds them"), body];
}

// The verdict

/**
 * What is wrong, worst first; or that nothing is.
 * @param {Overview} overview
 * @returns {Finding[]}
 */
function findings({ node, members, problems, traffic, sites, zones, origins }) {
  const found = /** @type {Finding[]} */ ([]);
  /** @type {(tone: Tone, what: string, next: string) => void} */
  const add = (tone, what, next) => void found.push({ tone, what, next });
  const peers = members.filter(({ key }) => key !== node.key);
  const [down, suspect, leaving] = ["down", "suspect", "leaving"].map((wanted) =>
    peers.filter(({ state }) => state === wanted).map(({ name }) => name),
  );

  if (node.readiness === "public API stopped") {
    add("bad", "This node's public API is stopped.", "Run “ringside node start-public-api” to take clients again.");
  } else if (node.readiness !== "ready") {
    add("warn", `This node is ${node.readiness}.`, "Send clients to another until it is ready.");
  }
  if (down.length > 1 && down.length === peers.length) {
    add("bad", "This node reaches no other member.", "It may miss purges. Check its network and the peers' UDP port.");
  } else if (down.length) {
    const effect = down.length < node.replicas ? "Others have stepped in." : "Some objects may be fetched again.";
    add("bad", `${subject(down)} down.`, `${effect} Check the process and its UDP port.`);
  }
  for (const { name } of zones.filter(({ failing }) => failing)) {
    add("bad", `Zone ${name} is failing.`, "Check its disk for space, permissions and errors.");
  }
  for (const { name } of sites) {
    const all = origins.filter(({ site }) => site === name);
    const failing = all.filter(isShaky);
    if (all.length && all.every(({ eligible }) => !eligible)) {
      add("bad", `No origin of ${name} is usable.`, `Misses may fail. ${all[0].url}: ${cause(all[0])}.`);
    } else if (failing.length) {
      const urls = failing.map(({ url }) => url);
      add("warn", `${subject(urls)} failing for ${name}.`, `${urls[0]}: ${cause(failing[0])}.`);
    }
  }
  if (suspect.length) add("warn", `${subject(suspect)} missing pings.`, "If it lasts, check load and packet loss.");
  problems.forEach((problem) => add("warn", `${problem}.`, "Compare the members' configs."));
  const { failed, replies } = latest(traffic, RECENT_MS);
  if (failed > replies / 100) {
    add("warn", `${count(failed, "request")} failed in the last minute.`, "Check the origins and this node's log.");
  }
  if (leaving.length) add("idle", `${subject(leaving)} leaving.`, "Nothing needs doing if this is a restart.");
  if (!found.length) {
    const state = peers.length ? `All ${members.length} members are alive` : "This node runs alone";
    add("good", "All is well.", `${state}, and no zone or origin is known to be failing.`);
  }
  const order = Object.keys(MARKS);
  return found.sort((a, b) => order.indexOf(a.tone) - order.indexOf(b.tone));
}

/**
 * @param {Finding[]} found
 * @param {string} name
 */
function showVerdict([worst, ...others], name) {
  /** @type {(tag: string, finding: Finding) => Element} */
  const line = (tag, { tone, what, next }) =>
    html(tag, { class: tone }, html("b", {}, `${MARKS[tone]} ${what}`), ` ${next}`);
  const rest = others.length ? [html("ul", {}, ...others.map((finding) => line("li", finding)))] : [];
  show("verdict", [html("div", { class: worst.tone }, line("p", worst), ...rest)]);
  document.title = `${MARKS[worst.tone]} ${name} · Ringside`;
}

// The look-up

const siteField = /** @type {HTMLSelectElement} */ (byId("site"));
const pathField = /** @type {HTMLInputElement} */ (byId("path"));
let lookUps = 0;

/**
 * @param {Holder} holder
 * @param {string} role
 */
function holding({ name, answered, length, total_chunks, chunks }, role) {
  const who = [html("b", {}, name), " ", html("span", { class: "muted" }, role)];
  if (!answered) return item(who, badge("warn", "did not answer"));
  if (!chunks.length) return item(who, badge("idle", length === null ? "holds nothing" : "holds only the head"));
  const spans = chunks.map(([first, last]) => [first, last + 1]);
  const held = sum(spans.map(([from, to]) => to - from));
  const amount = total_chunks === null ? count(held, "chunk") : `${held} of ${count(total_chunks, "chunk")}`;
  const runs = chunks.slice(0, 12).map(([first, last]) => (first === last ? first : `${first}–${last}`));
  const list = `chunks ${runs.join(", ")}${chunks.length > runs.length ? ", …" : ""}`;
  const map = bar(spans, total_chunks ?? spans[spans.length - 1][1], "chunks");
  const status = held === total_chunks ? badge("good", amount) : amount;
  return item(who, status, map, note(length === null ? list : `${list} · ${size(length)} object`));
}

/** @param {Event} event */
async function lookUp(event) {
  event.preventDefault();
  const [turn, site, path] = [++lookUps, siteField.value, pathField.value.trim()];
  show("location", [empty("Asking the members…")]);
  let result;
  try {
    /** @type {{owners: string[], holders: Holder[]}} */
    const { owners, holders } = await get(`api/v1/locate?${new URLSearchParams({ site, path, chunks: "true" })}`);
    const role = (/** @type {number} */ n) => (n >= owners.length ? "extra copy" : n ? "owner" : "primary owner");
    const asked = item([html("code", {}, path)], note(`${site}, at ${new Date().toLocaleTimeString()}`));
    result = [asked, ...holders.map((holder, n) => holding(holder, role(n)))];
  } catch (error) {
    result = [html("p", { class: "refusal" }, `${MARKS.bad} ${reason(error)}`)];
  }
  if (turn === lookUps) show("location", result);
}

function suggestPath() {
  pathField.placeholder = EXAMPLE_PATHS[siteField.selectedOptions[0]?.dataset.kind ?? "http"];
}

// Refreshing

/** @param {string} url */
async function get(url) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), PATIENCE_MS);
  try {
    const reply = await fetch(url, { signal: abort.signal, cache: "no-store" });
    if (reply.ok) return await reply.json();
    const refusal = await reply.json().catch(() => ({}));
    throw new Error(refusal.message ?? `status ${reply.status}`);
  } catch (error) {
    if (abort.signal.aborted) throw new Error(`no reply in ${duration(PATIENCE_MS / 1000)}`);
    throw error instanceof TypeError ? new Error("no connection") : error;
  } finally {
    clearTimeout(timer);
  }
}

/** @type {(error: unknown) => string} */
const reason = (error) => (error instanceof Error ? error.message : String(error));

/** @param {Overview} overview */
function draw(overview) {
  const { node, sites, origins } = overview;
  noteSetbacks(origins);
  showVerdict(findings(overview), node.name);
  show("node", [html("b", {}, node.name), " · version ", node.version, " · up ", duration(node.uptime_seconds)]);
  show("site", sites.map(({ name, kind }) => html("option", { value: name, "data-kind": kind }, name)));
  suggestPath();
  showPanel("figures", figures(overview));
  showPanel("ring", ringPanel(overview));
  showPanel("traffic", trafficPanel(overview));
  showPanel("downloads", downloadsPanel(overview));
  showPanel("zones", zonesPanel(overview));
  showPanel("origins", originsPanel(overview));
}

let lastAnswer = /** @type {?{name: string, time: string}} */ (null);

async function refresh() {
  try {
    /** @type {Overview} */
    const overview = await get("api/v1/overview");
    draw(overview);
    lastAnswer = { name: overview.node.name, time: new Date().toLocaleTimeString() };
    byId("panels").classList.remove("stale");
  } catch (error) {
    const name = lastAnswer?.name ?? "This node";
    const age = lastAnswer ? `What is below is from ${lastAnswer.time}. ` : "";
    const next = `${age}Check the node and your route to it, or open another member's page. Still trying.`;
    showVerdict([{ tone: "bad", what: `${name} is not answering (${reason(error)}).`, next }], name);
    byId("panels").classList.add("stale");
  }
  setTimeout(refresh, REFRESH_MS);
}

byId("lookup").addEventListener("submit", lookUp);
siteField.addEventListener("change", suggestPath);
refresh();
