// The fleet's summary: its tiles, and a chart for each class.

import { byId, element, show } from "./dom.js";
import * as format from "./format.js";

const shortestSpanMs = 60_000;
const longestSpanMs = 600_000;
// Readings further apart than this leave a gap in the line.
const gapMs = 15_000;
// Hosts are read about as often as we ask, so one interval may hold two of their readings or none.
const intervalsAveraged = 3;

let readings = [];
let samples = [];

// bitRate is null where there is no earlier reading, or the counter has started again.
export function bitRate(before, after, elapsedMs) {
  return after >= before && elapsedMs > 0 ? ((after - before) * 8000) / elapsedMs : null;
}

function record(fleet) {
  const now = { time: performance.now(), hosts: fleet.connected_hosts, partial: Boolean(fleet.warnings), ...fleet.traffic };
  // A host that joins brings all its past bytes at once, which is not a rate.
  const last = readings.at(-1);
  const comparable = last?.hosts === now.hosts && last.partial === now.partial && now.time - last.time < gapMs;
  readings = comparable ? readings.slice(-intervalsAveraged) : [];
  const rateOf = (field) => (comparable ? bitRate(readings[0][field], now[field], now.time - readings[0].time) : null);
  samples.push({ time: now.time, small: rateOf("small_bytes"), large: rateOf("large_bytes") });
  samples = samples.filter((sample) => now.time - sample.time <= longestSpanMs);
  readings.push(now);
}

function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 4, 6, 8, 10].find((step) => step * decade >= value);
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function drawChart(kind, title) {
  const now = samples.at(-1).time;
  const span = Math.max(shortestSpanMs, now - samples[0].time);
  const peak = Math.max(...samples.map((sample) => sample[kind]));
  const top = roundUp(Math.max(1000, peak));
  const runs = [[]];
  for (const sample of samples) {
    if (sample[kind] === null) runs.push([]);
    else runs.at(-1).push([100 - (100 * (now - sample.time)) / span, 100 - (100 * sample[kind]) / top]);
  }
  const drawn = runs.filter((run) => run.length > 0);
  const ago = (ms) => (ms < 120_000 ? `${Math.round(ms / 1000)} s ago` : `${Math.round(ms / 6000) / 10} min ago`);
  const labels = (name, ...texts) => element(`div.${name}`, texts.map((text) => element("span", text)));
  show(byId(`chart-${kind}`),
    element("strong", title),
    labels("scale", format.rate(top), format.rate(top / 2), "0"),
    element("div.plot", svg("svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${title} traffic peaked at ${format.rate(peak)}` },
      svg("path", { class: "grid", d: "M0,0H100M0,50H100M0,100H100" }),
      svg("path", { class: "area", d: drawn.map((run) => `M${run[0][0]},100L${run.join("L")}V100Z`).join("") }),
      svg("path", { class: "line", d: drawn.map((run) => `M${run.join("L")}`).join("") }))),
    labels("times", ago(span), ago(span / 2), "now"));
}

const troubled = (fleet) => format.count(fleet.hosts_with_problems) + (fleet.turned_away ? ` + ${format.count(fleet.turned_away)} turned away` : "");

export function showTraffic(fleet) {
  record(fleet);
  const tile = (title, value, tone = "plain") => element(`div.card.${tone}`, element("span.quiet", title), element("strong", value));
  const share = (part, whole) => `${format.count(part)} of ${format.count(whole)}`;
  show(byId("tiles"),
    tile("Small traffic", format.rate(samples.at(-1).small), "small"),
    tile("Large traffic", format.rate(samples.at(-1).large), "large"),
    tile("Large pairs", share(fleet.large_pairs, fleet.pairs)),
    tile("Hosts connected", share(fleet.connected_hosts, fleet.hosts)),
    tile("Hosts with problems", troubled(fleet), fleet.hosts_with_problems || fleet.turned_away ? "warn" : "plain"));
  drawChart("small", "Small");
  drawChart("large", "Large");
}
