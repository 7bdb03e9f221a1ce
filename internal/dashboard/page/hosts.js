// Hosts, with their problems and what mends them.

import { badge, byId, element, empty, problem, show, table } from "./dom.js";
import * as format from "./format.js";

const tones = { tagging: "good", observing: "warn", connecting: "warn", leaving: "warn", refused: "bad", failing: "bad" };

const enrolment = "sudo smallfirst enrol --controller ssl:CONTROLLER:6640";

// The hosts whose ports are unfolded stay so when the table is drawn again.
const unfolded = new Set();

const bridges = (host) => host.bridges ?? [];
const total = (host, of) => format.count(bridges(host).reduce((sum, bridge) => sum + of(bridge), 0));

function states(host) {
  if (!host.connected) return badge("offline", "bad");
  return bridges(host).map((bridge) => element("div", `${bridge.name} `, badge(bridge.state, tones[bridge.state])));
}

function uplinks(host) {
  return bridges(host).flatMap((bridge) => bridge.uplinks ?? []).map((uplink) =>
    element("div", uplink.name, uplink.rate_bps > 0 && element("span.quiet", ` ${format.rate(uplink.rate_bps)}`)));
}

function portLine(bridge, port) {
  const untracked = bridge.guests?.find((guest) => guest.port === port.name)?.untracked_packets;
  return element("div", `${port.name} `, badge(port.role), element("span.quiet", ` ${port.reason} `),
    untracked > 0 && badge(`${format.count(untracked)} packets untracked`, "warn"));
}

function ports(host) {
  const count = bridges(host).reduce((sum, bridge) => sum + (bridge.ports?.length ?? 0), 0);
  if (count === 0) return element("span.quiet", "none");
  const details = element("details", element("summary", format.count(count)), bridges(host).flatMap((bridge) => [
    element("p", bridge.name, bridge.meter_bridge && element("span.quiet", ` has its meters on ${bridge.meter_bridge}`)),
    ...(bridge.ports ?? []).map((port) => portLine(bridge, port)),
  ]));
  details.dataset.host = host.name;
  details.open = unfolded.has(host.name);
  details.ontoggle = () => (details.open ? unfolded.add(host.name) : unfolded.delete(host.name));
  return details;
}

function untracked(host) {
  const guests = bridges(host).flatMap((bridge) => bridge.guests ?? []);
  return format.count(guests.reduce((sum, guest) => sum + (guest.untracked_packets ?? 0), 0));
}

const turnedAway = (host) =>
  problem("bad", `The host ${host.name ?? ""} at ${host.address} was turned away: ${host.problem.message}`, host.problem.remedy);

// A problem that needs no remedy is a notice.
function problems(host) {
  return host.problems?.length ? host.problems.map((p) => problem(p.remedy ? "bad" : "warn", p.message, p.remedy)) : element("span.quiet", "none");
}

const columns = [
  { title: "Name", cell: (host) => host.name },
  { title: "Bridges", cell: states },
  { title: "Uplinks", cell: uplinks },
  { title: "Guests", number: true, cell: (host) => total(host, (bridge) => bridge.guests?.length ?? 0) },
  { title: "Pairs", number: true, cell: (host) => total(host, (bridge) => bridge.pairs) },
  { title: "Large", number: true, cell: (host) => total(host, (bridge) => bridge.large_pairs) },
  { title: "Revision", number: true, cell: (host) => host.applied_revision },
  { title: "Untracked", number: true, cell: untracked },
  { title: "Ports", cell: ports },
  { title: "Problems", cell: problems },
];

export async function refreshHosts(pager) {
  const filtered = byId("only-problems").checked;
  const page = await pager.load({ problems: filtered });
  const nothing = filtered ? empty("No host has a problem.") : empty("No host has connected yet. Enrol one by running this on it:", enrolment);
  const parts = (page.turned_away ?? []).map(turnedAway);
  if (page.items.length) parts.push(table(columns, page.items));
  show(byId("hosts"), ...(parts.length ? parts : [nothing]));
  return page.warnings;
}
