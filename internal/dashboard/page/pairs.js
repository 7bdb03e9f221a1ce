// The pairs that have sent the most.

import { get } from "./api.js";
import { badge, byId, element, empty, show, table } from "./dom.js";
import * as format from "./format.js";
import { bitRate } from "./traffic.js";

const limit = 10;

let previous = { time: 0, bytes: new Map() };

const keyOf = (pair) => JSON.stringify([pair.host, pair.bridge, pair.cookie, pair.source, pair.destination]);

export async function refreshPairs() {
  const vm = byId("pair-vm").value.trim();
  const page = await get("pairs", { sort: "bytes", limit, vm });
  const time = performance.now();
  const columns = [
    { title: "Source", cell: (pair) => [pair.source, pair.tenant && element("span.quiet", ` ${pair.tenant}`)] },
    { title: "Destination", cell: (pair) => pair.destination },
    { title: "Class", cell: (pair) => badge(pair.class, pair.class === "large" ? "large" : "small") },
    { title: "Now", number: true, cell: (pair) => format.rate(bitRate(previous.bytes.get(keyOf(pair)), pair.bytes, time - previous.time)) },
    { title: "Sent", number: true, cell: (pair) => format.size(pair.bytes) },
    { title: "Threshold", number: true, cell: (pair) => [format.rate(pair.rate_bps), pair.override && element("span.quiet", ` ${pair.override}`)] },
    { title: "Host", cell: (pair) => pair.host },
    { title: "Meter", number: true, cell: (pair) => [element("code", pair.meter_id), pair.meter_bridge && element("span.quiet", ` on ${pair.meter_bridge}`)] },
  ];
  const nothing = vm ? `No pair has ${vm} as its source or destination.` : "No guest is sending. A pair appears with its first packet.";
  show(byId("pairs"), page.items.length ? table(columns, page.items) : empty(nothing));
  previous = { time, bytes: new Map(page.items.map((pair) => [keyOf(pair), pair.bytes])) };
  return page.warnings;
}
