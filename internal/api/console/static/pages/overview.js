// What is happening now: what is failing, the traffic, who sends it, and who is refused by what.

import { get, may } from "../api.js";
import { shareBar, total, trafficChart } from "../chart.js";
import { h, update } from "../dom.js";
import { actionBadge, address, badge, bare, capital, count, country, countryName, href, num, plural, relative, system } from "../format.js";
import { quickButtons } from "../rule-actions.js";
import { button, card, caveats, empty, heading, table } from "../ui.js";
import { certificateState } from "./certificates.js";
import { health, isWell, memberState } from "./cluster.js";

const windows = ["5m", "15m", "1h", "6h", "24h"];
const top = 8;
const maxFailures = 5;

export default function overview(page) {
  const period = () => page.params.window || "15m";
  const [chart, draw] = trafficChart();
  const [warnings, tiles, picker] = [h("div.status"), h("div.tiles"), h("div.segments", { role: "group", "aria-label": "Period" })];
  const [rules, countries, apps, nodes] = [1, 2, 3, 4].map(() => h("div.brief"));
  const [clients, networks, systems, refusedSystems, refused] =
    ["Busiest clients", "Busiest networks", "Busiest autonomous systems", "Top refused autonomous systems", "Top refused clients"].map(ranking);
  const systemCards = h("div.columns", { hidden: true }, systems.card, refusedSystems.card);
  const [failingNodes, failingFeeds, failingCertificates] = [1, 2, 3].map(() => h("div.status"));

  const status = page.watch((signal) => {
    update(picker, windows.map((name) => Object.assign(button(name, () => page.set({ window: name })), { ariaPressed: name === period() })));
    return get("/stats", { window: period(), top }, signal);
  }, (stats) => {
    update(warnings, caveats(stats));
    update(tiles, totals(stats.total));
    draw(stats);
    clients.show(period(), busiest(page, "Client", stats.busiest_clients, stats.total, placed));
    networks.show(period(), busiest(page, "Network", stats.busiest_networks, stats.total, placed));
    systems.show(period(), busiest(page, "System", stats.busiest_asns, stats.total, owned));
    refusedSystems.show(period(), topSystems(page, stats.asns ?? []));
    systemCards.hidden = !stats.busiest_asns?.length && !stats.asns?.length;
    refused.show(period(), topClients(page, stats.clients ?? []));
    update(rules, topRules(stats.rules ?? []));
    update(countries, shares(stats.countries, countryName,
      empty("No countries yet", ["They appear with traffic, once there is a ", h("a", { href: href("geoip") }, "country table"), "."])));
    update(apps, shares(stats.apps, (name) => (name ? h("a.plain", { href: href("audit", { app: name }) }, name) : "No application"),
      empty("No traffic yet", "Requests are counted by the application that they were for.")));
  }, 2000);
  const nodesStatus = page.watch((signal) => get("/cluster", {}, signal), (cluster) => {
    update(nodes, members(cluster));
    update(failingNodes, failures("node", "cluster", memberFailures(cluster)));
  }, 5000);
  // These reads' statuses are not shown: the other two already say when the node does not answer.
  page.watch((signal) => Promise.all(["/feeds", "/geoip", "/asn"].map((path) => get(path, {}, signal))),
    (answers) => update(failingFeeds, failures("feed", "feeds", feedFailures(...answers))), 5000);
  page.watch((signal) => get("/certificates", {}, signal),
    (answer) => update(failingCertificates, failures("certificate", "certificates", certificateFailures(answer))), 5000);

  return [
    heading("Overview", "All nodes, live.", picker), status, failingNodes, failingCertificates, failingFeeds, warnings, tiles,
    h("section.card", { "aria-label": "Traffic" }, chart),
    h("div.columns", clients.card, networks.card), systemCards,
    h("div.columns", refused.card, card("Top refusing rules", rules)),
    h("div.columns.three", card("Countries", countries), card("Applications", apps),
      card("Cluster", [nodesStatus, nodes], h("a.small", { href: href("cluster") }, "Details"))),
  ];
}

// ranking is a card whose rows have buttons. A row must not move while someone is aiming at one.
function ranking(title) {
  const [body, note] = [h("div.brief"), h("span.muted.small")];
  let shownPeriod;
  return {
    card: card(title, body, note),
    show(period, content) {
      const hold = shownPeriod === period && body.querySelector("table") && matchMedia("(hover)").matches && body.matches(":hover");
      shownPeriod = period;
      update(note, hold && "Held still");
      if (!hold) update(body, content);
    },
  };
}

// failures lists some of what is failing, with a link to the page that has it all.
function failures(noun, pageName, all) {
  return all.length > 0 && card(`${plural(all.length, noun)} failing`,
    h("ul.failures", all.slice(0, maxFailures).map(({ name, state, cause }) => h("li", h("strong", name), " ", state, h("small.muted", cause)))),
    h("a.small", { href: href(pageName) }, all.length > maxFailures ? "See all" : "Details"));
}

const memberFailures = ({ members = [] }) => members.filter((m) => !isWell(m)).map((m) =>
  ({ name: m.name || m.id, state: memberState(m), cause: capital(m.error || m.problem || "it does not hold the current rules") }));

const certificateFailures = ({ certificates }) => certificates.filter((c) => c.problem).map((c) =>
  ({ name: c.host, state: certificateState(c), cause: capital(c.problem) }));

function feedFailures({ feeds = [] }, countryTable, asnTable) {
  const all = [...feeds, { ...countryTable.feed, name: "Country table" }, { ...asnTable.feed, name: "ASN table" }];
  return all.filter((feed) => feed.status?.error).map(({ name, status }) => ({
    name,
    state: status.succeeded_at ? [badge("warn", "Stale"), " ", h("span.muted.small", "updated ", relative(status.succeeded_at))] : badge("bad", "Never loaded"),
    cause: capital(status.error),
  }));
}

const percent = (part, all) => `${((100 * num(part)) / all).toFixed(1)}%`;

function totals(traffic) {
  const all = total(traffic);
  const tile = (label, value, note) => h("div.card.tile", h("span.muted", label), h("strong", count(value)), h("span.muted.small", note));
  const share = (kind) => (all ? `${percent(traffic[kind], all)} of requests` : "None");
  return [
    tile("Requests", all, num(traffic?.rejected) ? `${count(traffic.rejected)} rejected as bad or unauthorised` : "In this period"),
    ["allowed", "denied", "limited"].map((kind) => tile([h(`span.dot.${kind}`), capital(kind)], traffic?.[kind], share(kind))),
  ];
}

const detail = (...content) => h("small.muted.clip", content);
const placed = (sender) => [address(sender.target), (sender.asn > 0 || sender.country) && detail(sender.country && [country(sender.country), " "], system(sender))];
const owned = ({ asn, as_name }) => [address("AS" + asn), as_name && detail(h("bdi", { title: as_name }, as_name))];

// denyButton leaves out Trust: one slip of the hand must not let a whole network past the global rules.
function denyButton(page, target, banned) {
  const controls = quickButtons(page, target, banned);
  controls.querySelector(".trust")?.remove();
  return controls;
}

function busiest(page, title, senders, traffic, describe) {
  if (!senders?.length) return empty("No traffic yet", "Whoever sends most requests is ranked here, allowed or not.");
  return table([
    [title, describe, "rest"],
    ["Requests", (s) => [count(s.requests), h("small.muted", percent(s.requests, total(traffic)))], "number"],
    ["Refused", (s) => count(s.refused), "number.minor"],
    may("writer") && ["", (s) => denyButton(page, s.target, s.banned), "actions"],
  ], senders);
}

function topSystems(page, systems) {
  if (!systems.length) return empty("None was refused", "Autonomous systems whose clients get a 403 or a 429 are ranked here.");
  return table([
    ["System", owned, "rest"],
    ["Refused", (s) => count(s.refused), "number"],
    may("writer") && ["", (s) => denyButton(page, "AS" + s.asn), "actions"],
  ], systems);
}

function topClients(page, clients) {
  if (!clients.length) return empty("Nobody was refused", "Clients that get a 403 or a 429 are ranked here.");
  return table([
    ["Client", (c) => address(c.client)],
    ["Country", (c) => country(c.country), "minor"],
    ["Refused", (c) => h("a.plain", { href: href("audit", { prefix: c.client }), title: "Show in the audit" }, count(c.refused)), "number"],
    may("writer") && ["", (c) => quickButtons(page, c.client, c.banned), "actions"],
  ], clients);
}

function topRules(rules) {
  if (!rules.length) return empty("No rule refused anyone", h("a", { href: href("rules") }, "See the rules"));
  return table([
    ["Rule", ({ id, rule }) => (rule ? h("a.address", { href: href("rules", { q: rule.prefix }) }, bare(rule.prefix)) : h("span.muted", `Rule ${id}, now gone`))],
    ["Reason", ({ rule }) => rule && h("span.clip", { title: rule.reason }, rule.reason || [actionBadge(rule.action), " ", rule.source]), "minor.rest"],
    ["Refused", (r) => count(r.refused), "number"],
  ], rules);
}

function shares(groups, label, nothing) {
  if (!groups?.length) return nothing;
  const most = Math.max(1, ...groups.map((group) => total(group.traffic)));
  return h("ul.shares", groups.slice(0, top).map(({ name, traffic }) =>
    h("li", h("span.clip", label(name)), shareBar(traffic, most), h("span.number", count(total(traffic))))));
}

function members(cluster) {
  return [
    h("ul.members", (cluster.members ?? []).map((m) => h("li", h("span.clip", m.name || m.id), h("span.muted", m.role), memberState(m)))),
    h("p.muted.small.foot", `${health(cluster).summary} · ${plural(cluster.rule_count, "rule")}`),
  ];
}
