"use strict";
// Every string from the data goes in as a text node, never as markup.

const byId = (id) => document.getElementById(id);
const { results, table, replays } = JSON.parse(byId("data").textContent);
const duration = results.duration_s;
const runs = results.runs.map((figures, index) => ({ ...figures, replay: replays[index] }));
const variants = [...new Set(runs.map((run) => run.name))];
const seeds = new Set(runs.map((run) => run.seed));
const label = (run) => (seeds.size > 1 ? `${run.name}, seed ${run.seed}` : run.name);

const ROLES = { S: "seed", H: "head", V: "vice", C: "capable" };
const WIDTH = 600;
const CHART = { left: 38, right: WIDTH - 20, top: 21, height: 44 };
const chartX = (time) => CHART.left + (Math.min(time, duration) / duration) * (CHART.right - CHART.left);

function add(parent, tag, attributes = {}, text = "") {
  const namespace = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const element = document.createElementNS(namespace, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function showHeader() {
  document.title = `${results.scenario} · netns-lab`;
  byId("name").textContent = results.scenario;
  byId("description").textContent = results.description;
  const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
  byId("facts").textContent = [
    count(results.nodes, "node"),
    count(runs[0].flows.length, "flow"),
    `${duration} s`,
    seeds.size > 1 ? `median of ${seeds.size} seeds` : `seed ${runs[0].seed}`,
  ].join(" · ");
  for (const run of runs) {
    for (const warning of run.warnings) add(byId("warnings"), "li", {}, `${label(run)}: ${warning}`);
  }
}

function showTable() {
  // More columns than this need the whole width of the page.
  if (variants.length > 3) document.body.append(byId("summary"));
  table.forEach((cells, row) => {
    const line = add(byId("figures"), "tr");
    cells.forEach((cell, column) => add(line, row && column ? "td" : "th", {}, cell));
  });
}

/** What happened in a run, in order of time. */
function story(run) {
  const number = (address) => run.replay.nodes.findIndex((node) => node.address === address) + 1 || address;
  const events = run.replay.events.map(([time, text]) => ({ time, text, mark: "▾", kind: "" }));
  const convictions = run.convictions.map((one) => ({
    time: one.at_s,
    text: `node ${number(one.by)} blacklists ${one.guilty ? "" : "the honest "}node ${number(one.address)} ` +
      `(${one.detector}): ${one.reason}`,
    mark: "✕",
    kind: "bad",
  }));
  return [...events, ...convictions].sort((a, b) => a.time - b.time);
}

/** One strip for each variant, so that variants with equal delivery do not hide each other. */
function showChart(name, isLast) {
  const own = runs.filter((run) => run.name === name);
  const { left, right, top, height } = CHART;
  const svg = add(byId("charts"), "svg", {
    viewBox: `0 0 ${WIDTH} ${top + height + (isLast ? 20 : 6)}`,
    role: "img",
    "aria-label": `Delivery over time: ${name}`,
  });
  add(svg, "rect", { class: "blank", x: left, y: top, width: right - left, height });
  const { step, delivery } = own[0].replay;
  delivery.forEach((_, point) => {
    const [sent, delivered, pathless] = [0, 1, 2].map((field) =>
      own.reduce((sum, run) => sum + run.replay.delivery[point][field], 0));
    if (!sent) return;
    const x = chartX(point * step);
    const width = (point + 1 < delivery.length ? chartX((point + 1) * step) : right) - x;
    const bar = add(svg, "g");
    add(bar, "title", {}, `${(point * step).toFixed(1)} s: ${delivered} of ${sent} delivered`);
    const part = (kind, from, count) =>
      add(bar, "rect", { class: kind, x, width, y: top + (height * from) / sent, height: (height * count) / sent });
    part("lost", 0, sent - delivered);
    part("pathless", 0, Math.min(pathless, sent - delivered));
    part("delivered", sent - delivered, delivered);
  });

  const overall = table.find((row) => row[0] === "delivery")?.[variants.indexOf(name) + 1] ?? "";
  add(svg, "text", { class: "title", x: right, y: top - 6, "text-anchor": "end" }, `${name}  ${overall}`);
  add(svg, "text", { class: "axis", x: left - 4, y: top + 8, "text-anchor": "end" }, "100%");
  add(svg, "text", { class: "axis", x: left - 4, y: top + height, "text-anchor": "end" }, "0");
  for (const { time, text, mark, kind } of own.flatMap(story)) {
    const sign = add(svg, "text", { class: kind, x: chartX(time), y: top - 2, "text-anchor": "middle" }, mark);
    add(sign, "title", {}, text);
  }
  const power = 10 ** Math.floor(Math.log10(duration / 8));
  const spacing = [1, 2, 5, 10].find((factor) => factor * power >= duration / 8) * power;
  for (let tick = 0; isLast && tick * spacing <= duration; tick++) {
    const place = { class: "axis", x: chartX(tick * spacing), y: top + height + 15, "text-anchor": "middle" };
    add(svg, "text", place, `${+(tick * spacing).toFixed(3)} s`);
  }
  add(svg, "line", { class: "cursor", "data-variant": name, y1: top, y2: top + height });

  svg.addEventListener("click", (click) => {
    const box = svg.getBoundingClientRect();
    const x = ((click.clientX - box.left) / box.width) * WIDTH;
    if (view.run.name !== name) choose(own[0]);
    seek(((x - left) / (right - left)) * duration);
  });
}

/** Coverage against the size of the backbone: every sample, and the mean for each size. */
function showCoverage() {
  const samples = runs.flatMap((run) => run.backbone?.samples ?? []);
  for (const part of document.querySelectorAll(".backbone")) part.hidden = !samples.length;
  if (!samples.length) return;
  const svg = byId("coverage");
  const widest = Math.max(1, Math.ceil(10 * samples.reduce((most, [, share]) => Math.max(most, share), 0)));
  const x = (share) => CHART.left + ((10 * share) / widest) * (CHART.right - CHART.left);
  const y = (coverage) => 190 - coverage * 180;
  for (const percent of [0, 25, 50, 75, 95]) {
    add(svg, "line", { class: "link", x1: x(0), x2: CHART.right, y1: y(percent / 100), y2: y(percent / 100) });
    add(svg, "text", { class: "axis", x: x(0) - 4, y: y(percent / 100) + 4, "text-anchor": "end" }, `${percent}%`);
  }
  for (let tenth = 0; tenth <= widest; tenth++) {
    add(svg, "text", { class: "axis", x: x(tenth / 10), y: 206, "text-anchor": "middle" }, `${10 * tenth}%`);
  }
  const means = [...new Set(samples.map(([, share]) => share))].sort((a, b) => a - b).map((share) => {
    const values = samples.filter((sample) => sample[1] === share).map((sample) => sample[2]);
    for (const value of new Set(values)) add(svg, "circle", { class: "sample", cx: x(share), cy: y(value), r: 2 });
    return [x(share), y(values.reduce((sum, value) => sum + value) / values.length)];
  });
  add(svg, "polyline", { class: "mean", points: means.join(" ") });
}

function position(track, time) {
  const next = track.findIndex((corner) => corner[0] > time);
  if (next <= 0) return track.at(next).slice(1);
  const [from, to] = [track[next - 1], track[next]];
  const share = (time - from[0]) / (to[0] - from[0]);
  return [1, 2].map((axis) => from[axis] + (to[axis] - from[axis]) * share);
}

const view = { run: null, time: 0, project: null, playing: false, frame: 0 };

function choose(run) {
  view.run = run;
  byId("run").value = runs.indexOf(run);

  const corners = run.replay.nodes.flatMap((node) => node.track);
  const extent = (axis) => [Math.min, Math.max].map((pick) =>
    corners.reduce((best, corner) => pick(best, corner[axis]), corners[0][axis]));
  const [[west, east], [south, north]] = [extent(1), extent(2)];
  const margin = 36;
  const scale = Math.min((WIDTH - 2 * margin) / (east - west || 1), 440 / (north - south || 1));
  view.project = ([x, y]) => [WIDTH / 2 + (x - (west + east) / 2) * scale, margin + (north - y) * scale];
  byId("map").setAttribute("viewBox", `0 0 ${WIDTH} ${(north - south) * scale + 2 * margin}`);

  byId("story").replaceChildren();
  for (const { time, text, kind } of story(run)) {
    const item = add(byId("story"), "li", { class: kind, "data-time": time }, `${time.toFixed(1)} s: ${text}`);
    item.addEventListener("click", () => seek(time + 0.01));
  }
}

function drawMap() {
  const { nodes, flows, links, hops, verdicts } = view.run.replay;
  const map = byId("map");
  const radius = Math.max(6, Math.min(15, 75 / Math.sqrt(nodes.length)));
  const places = nodes.map((node) => view.project(position(node.track, view.time)));
  const current = (spans) => spans.filter(([, , from, until]) => from <= view.time && view.time < until);
  const line = (kind, a, b) =>
    add(map, "line", { class: kind, x1: places[a][0], y1: places[a][1], x2: places[b][0], y2: places[b][1] });
  map.replaceChildren();

  const heard = current(links);
  const pairs = new Set(heard.map(([a, b]) => `${a} ${b}`));
  for (const [a, b] of heard) {
    if (!pairs.has(`${b} ${a}`)) line("link one-way", a, b);
    else if (a < b) line("link", a, b);
  }
  const passed = verdicts.filter(([time]) => time <= view.time);
  for (const [, observer, convict] of passed) line("verdict", observer, convict);
  for (const [a, b] of current(hops)) {
    line("hop", a, b);
    const angle = (Math.atan2(places[b][1] - places[a][1], places[b][0] - places[a][0]) * 180) / Math.PI;
    const transform = `translate(${places[b]}) rotate(${angle}) translate(${-radius - 3})`;
    add(map, "path", { class: "hop", d: "M0 0L-6 -3V3Z", transform });
  }

  const ends = new Set(flows.flat());
  const letters = view.run.replay.roles.findLast(([time]) => time <= view.time)?.[1] ?? "";
  nodes.forEach((node, index) => {
    const attacks = node.malicious_from !== null && node.malicious_from <= view.time;
    const kinds = ["node", attacks ? "attacker" : ends.has(index) ? "end" : "", node.is_ns3 ? "ns3" : ""];
    const judges = passed.filter(([, , convict]) => convict === index).length;
    const transform = `translate(${places[index]})`;
    if (judges) add(map, "circle", { class: "verdict", r: radius + 5, transform });
    const role = ROLES[letters[index]];
    if (letters[index] === "-") kinds.push("uncovered");
    const group = add(map, "g", { class: kinds.join(" "), transform });
    if (role) {
      add(group, "circle", { class: "member", r: radius + 3 });
      add(group, "text", { class: "role", y: -radius - 11 }, role);
    }
    const notes = [node.address, node.is_ns3 && "ns-3", judges && `blacklisted by ${judges}`];
    add(group, "title", {}, notes.filter(Boolean).join(", "));
    add(group, "circle", { r: radius });
    add(group, "text", { style: `font-size: ${radius}px` }, index + 1);
  });
}

function seek(time) {
  view.time = Math.max(0, Math.min(time, duration));
  byId("time").value = view.time;
  byId("clock").textContent = `${view.time.toFixed(1)} s`;
  for (const cursor of document.querySelectorAll(".cursor")) {
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, chartX(view.time));
    cursor.style.display = cursor.dataset.variant === view.run.name ? "" : "none";
  }
  for (const item of byId("story").children) item.classList.toggle("later", item.dataset.time > view.time);
  drawMap();
}

/** Plays in real time, or faster if that would take over a minute. */
function play(playing) {
  view.playing = playing;
  byId("play").textContent = playing ? "Pause" : "Play";
  cancelAnimationFrame(view.frame);
  if (!playing) return;
  if (view.time >= duration) seek(0);
  let before = performance.now();
  view.frame = requestAnimationFrame(function step() {
    const now = performance.now();
    seek(view.time + ((now - before) / 1000) * Math.max(1, duration / 60));
    before = now;
    if (view.time < duration) view.frame = requestAnimationFrame(step);
    else play(false);
  });
}

showHeader();
showTable();
showCoverage();
variants.forEach((name, index) => showChart(name, index === variants.length - 1));
runs.forEach((run, index) => add(byId("run"), "option", { value: index }, label(run)));
byId("time").max = duration;
byId("time").addEventListener("input", () => seek(+byId("time").value));
byId("play").addEventListener("click", () => play(!view.playing));
byId("run").addEventListener("change", () => {
  choose(runs[byId("run").value]);
  seek(view.time);
});
choose(runs.find((run) => run.convictions.length > 0) ?? runs[0]);
seek(duration / 2);
