// Draws the report from the data that summaries/report.py makes. A group is an index into each list there.
// Users' text is only ever appended as a string, which the browser never reads as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const compared = data.confidence !== null;
const sides = compared ? [0, 1] : [0];
const SIDE_NAMES = ["A", "B"];
const groups = data.axis.map((_, group) => group);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Numbers

const DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/** The inverse of `packed` in page.py. */
function unpacked(text, digits = 2) {
  return Array.from({ length: text.length / digits }, (_, i) => {
    const letters = [...text.slice(i * digits, (i + 1) * digits)];
    const steps = letters.reduce((sum, letter) => 64 * sum + DIGITS.indexOf(letter), 0);
    return letters[0] === "." ? NaN : steps / (64 ** digits - 1);
  });
}

const figure = (name, group) => Number(data.figures[name][group] ?? NaN);
const count = (side, group) => figure(compared ? `count_${"ab"[side]}` : "count", group);

const formats = new Map();
function number(value, digits = 4) {
  if (Number.isNaN(value)) return "\u2013";
  const size = Math.abs(value);
  if (size === Infinity) return value > 0 ? "\u221e" : "-\u221e";
  if (size >= 1e15 || (size > 0 && size < 1e-5)) return Number(value.toPrecision(digits)).toExponential();
  const shown = size >= 10 ** digits ? 0 : digits;
  const options = shown ? { maximumSignificantDigits: shown } : { maximumFractionDigits: 0 };
  if (!formats.has(shown)) formats.set(shown, new Intl.NumberFormat("en-US", options));
  return formats.get(shown).format(value + 0);
}
const signed = (value, digits = 3) => (value > 0 ? "+" : "") + number(value, digits);
const plural = (n, word) => `${number(n)} ${word}${n === 1 ? "" : "s"}`;

/** Enough digits to tell apart values that differ by `step`. */
const digitsFor = (value, step) =>
  Math.min(Math.max(Math.ceil(Math.log10(Math.abs(value / step) || 1)) + 1, 3), 15);

// The table

const change = (name, group) => figure(`${name}_change`, group);
const interval = (name, group) =>
  `${signed(figure(`${name}_change_lower`, group))} to ${signed(figure(`${name}_change_upper`, group))}`;

function verdict(group) {
  const changed = data.figures.changed[group];
  if (changed !== null) return changed ? "yes" : "no";
  return count(0, group) ? "only in A" : count(1, group) ? "only in B" : "no values";
}

function tableColumns() {
  const plain = (name, title = name, digits = 5) => ({
    title,
    value: (group) => figure(name, group),
    cell: (group) => [number(figure(name, group), digits)],
  });
  const labels = data.keys.map((title, i) => ({ title, isText: true, value: (group) => data.labels[i][group] }));
  if (labels.length > 1 && new Set(data.labels.at(-1)).size === 1) labels.pop();
  if (!compared) return [...labels, ...Object.keys(data.figures).map((name) => plain(name))];
  const changed = {
    title: "changed",
    isText: true,
    value: verdict,
    cell: (group) => [html("span", { class: data.figures.changed[group] ? "changed" : "" }, verdict(group))],
  };
  const quantiles = data.quantiles.flatMap((name) => [
    plain(`${name}_a`, `${name} A`),
    plain(`${name}_b`, `${name} B`),
    { title: `${name} change`, value: (group) => change(name, group), cell: (group) => [signed(change(name, group))] },
  ]);
  return [...labels, changed, ...quantiles, plain("ks", "KS", 2), plain("count_a", "count A"), plain("count_b", "count B")];
}

const columns = tableColumns();
const body = byId("groups").tBodies[0];
const rows = groups.map((group) => {
  const cells = columns.map(({ isText, value, cell = (g) => [value(g)] }) =>
    html("td", isText ? { class: "text", title: value(group) } : {}, ...cell(group)),
  );
  const row = html("tr", { tabindex: -1 }, ...cells);
  row.addEventListener("click", () => pick(group));
  return row;
});
const searched = groups.map((group) => data.labels.map((key) => key[group]).join("\n").toLowerCase());
let order = groups;
let shown = groups;
let picked = null;

function showRows() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const onlyChanged = byId("only").firstChild.checked;
  shown = order.filter(
    (group) => words.every((word) => searched[group].includes(word)) && (!onlyChanged || data.figures.changed[group]),
  );
  body.replaceChildren(...shown.map((group) => rows[group]));
  const all = plural(groups.length, "group");
  byId("showing").textContent = shown.length < groups.length ? `${number(shown.length)} of ${all}` : all;
  if (!shown.includes(picked)) pick(shown[0] ?? null);
}

const collator = new Intl.Collator("en", { numeric: true });

/** Numbers sort downwards at first, and text upwards. What is missing comes last either way. */
function sortBy({ isText, value }, heading) {
  const was = heading.getAttribute("aria-sort");
  const rising = was ? was === "descending" : isText;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
  const sign = rising ? 1 : -1;
  order = [...groups].sort((first, second) => {
    const [a, b] = [value(first), value(second)];
    if (isText) return sign * (a - b || collator.compare(a, b)); // Keys may spell numbers.
    return Number.isNaN(a) - Number.isNaN(b) || sign * (a - b || 0);
  });
  showRows();
}

function pick(group) {
  if (picked !== null) filled(rows[picked], { tabindex: -1 }, []).removeAttribute("aria-current");
  picked = group;
  if (picked !== null) filled(rows[picked], { tabindex: 0, "aria-current": true }, []);
  drawGroup();
}

function stepThroughRows(event) {
  const next = shown[shown.indexOf(picked) + { ArrowDown: 1, ArrowUp: -1 }[event.key]];
  if (next === undefined) return;
  event.preventDefault();
  pick(next);
  rows[next].focus();
}

// Charts. A place along an axis runs from 0 to 1, and a tick is a place with its label.

const LETTER = 6.6; // The width of one in a tick's label, in pixels.

const valueAt = ([low, high, logarithmic], place) =>
  logarithmic ? low ** (1 - place) * high ** place : low + (high - low) * place;
const placeOf = ([low, high, logarithmic], value) =>
  logarithmic ? (Math.log(value) - Math.log(low)) / (Math.log(high) - Math.log(low)) : (value - low) / (high - low);
const range = (first, last, step = 1) =>
  Array.from({ length: Math.max(Math.floor((last - first) / step) + 1, 0) }, (_, i) => first + i * step);

/** Sets of round values on an axis, the densest first. */
function* roundValues([low, high, logarithmic]) {
  if (logarithmic) {
    const powers = range(Math.floor(Math.log10(low)), Math.ceil(Math.log10(high)));
    for (const steps of [[1, 2, 5], [1, 3]]) yield powers.flatMap((power) => steps.map((step) => step * 10 ** power));
    for (const stride of [1, 2, 3, 5, 10, 20, 50, 100, 300]) {
      yield powers.filter((power) => power % stride === 0).map((power) => 10 ** power);
    }
    return;
  }
  const unit = 10 ** Math.floor(Math.log10((high - low) / 10));
  for (const step of [1, 2, 5, 10, 20, 50, 100].map((times) => times * unit)) {
    yield range(Math.ceil(low / step), Math.floor(high / step)).map((times) => times * step);
  }
}

/** The first set of ticks whose labels do not touch. `need` gives the pixels that a label takes. */
function fitting(choices, pixels, need) {
  const fits = (ticks) =>
    ticks.every(([place, label], i) => !i || (place - ticks[i - 1][0]) * pixels >= (need(label) + need(ticks[i - 1][1])) / 2);
  return choices.find(fits) ?? [];
}
const across = (label) => LETTER * label.length + 22;

function valueTicks(axis, pixels, need) {
  const label = (value) => number(value, axis[2] ? 3 : digitsFor(value, (axis[1] - axis[0]) / 100));
  const choices = [...roundValues(axis)].map((values) =>
    values.filter((value) => value >= axis[0] && value <= axis[1]).map((value) => [placeOf(axis, value), label(value)]),
  );
  return fitting(choices, pixels, need);
}
const upwardTicks = (axis, height) => valueTicks(axis, height - 30, () => 28);

/** Empty axes in `parent`, and the means to draw on them. `xTicks` is given the pixels that it has. */
function chart(parent, title, height, xTicks, yTicks) {
  const width = parent.clientWidth;
  const left = 12 + LETTER * Math.max(0, ...yTicks.map(([, label]) => label.length));
  const x = (place) => left + place * (width - left - 6);
  const y = (place) => height - 22 - place * (height - 30);
  const root = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
  for (const [place, label] of yTicks) {
    root.append(svg("path", { class: "grid", d: `M${x(0)} ${y(place)}H${x(1)}` }));
    root.append(svg("text", { x: left - 5, y: y(place) + 4, "text-anchor": "end" }, label));
  }
  for (const [place, label] of xTicks(x(1) - x(0))) {
    const half = (LETTER * label.length) / 2;
    const middle = Math.min(Math.max(x(place), half), width - half);
    root.append(svg("path", { class: "grid", d: `M${x(place)} ${y(0) + 4}V${y(1)}` }));
    root.append(svg("text", { x: middle, y: height - 6, "text-anchor": "middle" }, label));
  }
  parent.replaceChildren(root);

  /** A line through points of places, broken where one is NaN. */
  function curve(points, colour, isFilled = false) {
    const moves = points.map(([along, up], i) =>
      Number.isNaN(up) ? "" : `${i && !Number.isNaN(points[i - 1][1]) ? "L" : "M"}${x(along).toFixed(1)} ${y(up).toFixed(1)}`,
    );
    const style = `stroke:var(--${colour});${isFilled ? `fill:var(--${colour});fill-opacity:0.14` : ""}`;
    root.append(svg("path", { class: "curve", d: moves.join(""), style }));
  }
  const box = (from, to, bottom, top, attributes, ...children) =>
    root.append(svg("rect", { x: x(from), y: y(top), width: x(to) - x(from), height: y(bottom) - y(top), ...attributes }, ...children));
  return { curve, box };
}

const HEIGHT = 200;
const present = (group) => sides.filter((side) => count(side, group) > 0);

function drawDistribution(group) {
  const xTicks = (pixels) => valueTicks(data.axis[group], pixels, across);
  const cdfs = present(group).map((side) => [side, unpacked(data.cdf[side][group])]);
  const shares = [0, 0.25, 0.5, 0.75, 1].map((share) => [share, `${100 * share}%`]);
  const cumulative = chart(byId("cdf"), "CDF", HEIGHT, xTicks, shares);
  for (const [side, cdf] of cdfs) cumulative.curve(cdf.map((share, i) => [i / (cdf.length - 1), share]), `side${side}`);

  // The density is a histogram, so that it shows ties too. Few rows get wide bins.
  const wanted = 3 * Math.cbrt(Math.min(...present(group).map((side) => count(side, group))));
  const steps = cdfs[0][1].length - 1;
  const wide = [2, 4, 5, 8].find((step) => steps / step <= wanted) ?? 10;
  const bins = cdfs.map(([, cdf]) => range(wide, steps, wide).map((end) => cdf[end] - cdf[end - wide]));
  const highest = Math.max(...bins.flat()) || 1;
  const density = chart(byId("density"), "Density", HEIGHT, xTicks, []);
  bins.forEach((heights, i) => {
    const corners = heights.flatMap((height, bin) => [bin, bin + 1].map((edge) => [edge / heights.length, height / highest]));
    density.curve([[0, 0], ...corners, [1, 0]], `side${cdfs[i][0]}`, true);
  });
}

function drawTail(group) {
  const median = Math.log10(2);
  const most = Math.max(...present(group).map((side) => data.decades[side][group]));
  const place = (decades) => (decades - median) / (most - median);
  const marks = [[median, "p50"], [1, "p90"], [2, "p99"], [3, "p99.9"], [4, "p99.99"]];
  const ticks = marks.filter(([decades]) => decades <= most).map(([decades, name]) => [place(decades), name]);
  const tail = chart(byId("tail"), "Upper tail", HEIGHT, () => ticks, upwardTicks(data.tailAxis[group], HEIGHT));
  for (const side of present(group)) {
    const values = unpacked(data.tail[side][group]);
    const end = place(data.decades[side][group]);
    tail.curve(values.map((value, i) => [(end * i) / (values.length - 1), value]), `side${side}`);
  }
}

function drawHeatMap(parent, side, group) {
  const { starts, ends, labels } = data.heat.times[side];
  const [axis, bins, height] = [data.heat.axis[group], data.heat.bins, 230];
  const place = (time) => (time - starts[0]) / (ends.at(-1) - starts[0]);
  const oneDay = labels[0].length > 10 && labels[0].slice(0, 10) === labels.at(-1).slice(0, 10);
  const brief = (label) => (label.length > 10 ? label.slice(oneDay ? 11 : 5) : label);
  const every = (stride) => range(0, starts.length - 1, stride).map((slot) => [place(starts[slot]), brief(labels[slot])]);
  const xTicks = (pixels) => fitting([1, 2, 3, 6, 12, 24, 30, 60, 90, 1000].map(every), pixels, (label) => across(label) + 20);
  const map = chart(parent, "Heat map over time", height, xTicks, upwardTicks(axis, height));

  const shades = unpacked(data.heat.cells[side][group], 1);
  const darkest = Math.max(...sides.flatMap((each) => unpacked(data.heat.cells[each][group], 1).filter(Boolean)));
  shades.forEach((shade, i) => {
    const [slot, bin] = [Math.floor(i / bins), i % bins];
    const look = { class: "cell", "fill-opacity": ((0.62 * shade) / darkest).toFixed(3) };
    if (shade) map.box(place(starts[slot]), place(ends[slot]), bin / bins, (bin + 1) / bins, look);
  });
  const places = unpacked(data.heat.lines[side][group]);
  const at = (slot, level) => places[slot * data.quantiles.length + level];
  data.quantiles.forEach((_, level) => {
    const corners = starts.flatMap((start, slot) => {
      const step = [start, ends[slot]].map((time) => [place(time), at(slot, level)]);
      return place(starts[slot + 1]) - place(ends[slot]) > 0.005 ? [...step, [0, NaN]] : step;
    });
    map.curve(corners, `line${level}`);
  });
  starts.forEach((start, slot) => {
    const values = data.quantiles.map((name, level) => `${name} ${number(valueAt(axis, at(slot, level)), 3)}`);
    map.box(place(start), place(ends[slot]), 0, 1, { fill: "transparent" }, svg("title", {}, [labels[slot], ...values].join("\n")));
  });
}

function drawOverTime(group) {
  const timed = sides.filter((side) => data.heat.times[side].starts.length);
  const panels = timed.map(() => html("div", {}));
  byId("heat").replaceChildren(
    ...timed.map((side, i) => {
      const { labels, zone, merged } = data.heat.times[side];
      const facts = [`from ${labels[0]}${zone ? ` (${zone})` : ""}`, merged > 1 ? `${merged} buckets to a column` : ""];
      const name = compared ? `${SIDE_NAMES[side]}: ` : "";
      return html("div", {}, html("div", { class: "interval" }, name + facts.filter(Boolean).join(", ")), panels[i]);
    }),
  );
  timed.forEach((side, i) => drawHeatMap(panels[i], side, group));
}

function changeInWords(name, group) {
  const before = figure(`${name}_a`, group);
  const share = before > 0 && before < Infinity ? `${signed((100 * change(name, group)) / before, 2)}%, ` : "";
  const level = number(100 * data.confidence, 8);
  return html("span", {}, `${name} ${signed(change(name, group))} (${share}${level}% interval ${interval(name, group)})`);
}

function drawGroup() {
  byId("detail").hidden = picked === null;
  if (picked === null) return;
  const labels = data.labels.map((key) => key[picked]);
  const keys = labels.slice(0, -1).map((label, i) => `${data.keys[i]} ${label}`);
  byId("group").textContent = keys.length ? `${labels.at(-1)} of ${keys.join(", ")}` : labels.at(-1);
  const found = present(picked).length;
  const changes = found === 2 ? data.quantiles.map((name) => changeInWords(name, picked)) : [];
  byId("changes").replaceChildren(...(found ? changes : ["This group has no values."]));
  byId("charts").hidden = !found;
  byId("over-time").hidden = !found || !data.heat;
  if (!found) return;
  drawDistribution(picked);
  drawTail(picked);
  if (data.heat) drawOverTime(picked);
}

// The page

const legendEntry = (colour, name) => html("span", {}, html("i", { style: `background:var(--${colour})` }), name);

function start() {
  const all = plural(data.total, "group");
  const headline = compared ? `${data.changed ? number(data.changed) : "None"} of ${all} changed` : `Distributions of ${all}`;
  document.title = byId("headline").textContent = headline;
  const sources = data.sources.map((source, side) => (compared ? `${SIDE_NAMES[side]}: ${source}` : source));
  byId("sources").append(...sources.map((source) => html("span", { style: "display:block" }, source)));
  byId("notes").append(...data.notes.map((note) => html("li", {}, `Note: ${note}`)));
  byId("footer").textContent =
    (compared ? `Groups are marked at a confidence of ${number(100 * data.confidence, 8)}% for all of them together. ` : "") +
    `The figures are estimates from sketches, made by hq-sql ${data.version}.`;
  if (compared) byId("sides").append(legendEntry("side0", "A, before"), legendEntry("side1", "B, after"));
  byId("lines").append(...data.quantiles.map((name, level) => legendEntry(`line${level}`, name)));
  for (const column of columns) {
    const heading = html("th", { scope: "col", class: column.isText ? "text" : "" }, html("button", {}, column.title));
    heading.addEventListener("click", () => sortBy(column, heading));
    byId("groups").tHead.rows[0].append(heading);
  }
  byId("only").hidden = !compared;
  for (const id of ["filter", "only"]) byId(id).addEventListener("input", showRows);
  body.addEventListener("keydown", stepThroughRows);
  window.addEventListener("resize", drawGroup);
  showRows();
}
start();
