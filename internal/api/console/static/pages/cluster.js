// The nodes, as the one that serves the console sees them.

import { download, get, may } from "../api.js";
import { h, update } from "../dom.js";
import { badge, bytes, capital, count, dash, plural, relative, scopeLink } from "../format.js";
import { button, card, dialog, heading, table, toast } from "../ui.js";

export const isWell = (member) => member.reachable && member.ready && !member.problem;

// health sums up a cluster status, or the error that came instead.
export function health({ error, problem, leader_id, members = [] }) {
  if (error) return { tone: "bad", summary: "No status", warning: `${capital(error.message)} What you see may be out of date.` };
  if (problem) return { tone: "bad", summary: "Node in trouble", warning: `${capital(problem)}. What you see may be out of date.` };
  if (!leader_id) {
    return { tone: "bad", summary: "No leader", warning: "This node knows of no leader. It still enforces the rules that it has, but nothing can be changed until most voters are back." };
  }
  const unwell = members.filter((member) => !isWell(member));
  if (!unwell.length) return { tone: "good", summary: `${plural(members.length, "node")} healthy` };
  return {
    tone: "warn",
    summary: `${members.length - unwell.length} of ${members.length} nodes healthy`,
    warning: `Not healthy: ${unwell.map((member) => member.name || member.id).join(", ")}. The cluster has a leader and takes changes.`,
  };
}

export function memberState(member) {
  if (isWell(member)) return badge("good", "Healthy");
  return member.reachable ? badge("warn", member.ready ? "Trouble" : "Not ready") : badge("bad", "No answer");
}

const isFirewall = (agent) => agent.kind === "firewall";

const agentColumns = [
  ["Host", (a) => h("strong.clip", a.host), "lead"],
  ["Runs", (a) => [capital(a.kind), h("small.muted", isFirewall(a) && `${plural(a.ranges, "range")}, `, a.detail), a.problem && h("small", badge("bad", "Trouble"), " ", capital(a.problem))], "text"],
  ["Scope", (a) => scopeLink(a.scope)],
  ["Node", (a) => a.node],
  ["Token", (a) => a.token],
  ["Behind", (a) => (isFirewall(a) ? count(a.lag) : bytes(Number(a.lag))), "number"],
  ["Dropped packets", (a) => (isFirewall(a) ? [count(a.packets), a.observe && h("small.muted", "only counted")] : dash()), "number"],
];

export default function cluster(page) {
  const body = h("div.stack");
  const tile = (label, value) => h("div.card.tile", h("span.muted", label), h("strong.clip", value));
  const status = page.watch((signal) => get("/cluster", {}, signal), ({ members = [], agents = [], leader_id, node_id, term, format, rule_count }) => update(body,
    h("div.tiles",
      tile("Leader", members.find((m) => m.id === leader_id)?.name ?? "None"),
      tile("Healthy nodes", `${members.filter(isWell).length} of ${members.length}`),
      tile("Rules", count(rule_count)),
      tile("Term", count(term))),
    h("section.card", table([
      ["Node", (m) => [h("strong", m.name || m.id), m.id === node_id && h("span.muted", " (this one)")], "lead"],
      ["State", (m) => [memberState(m), (m.error || m.problem) && h("small", capital(m.error || m.problem))], "text"],
      ["Role", (m) => m.role],
      ["Address", (m) => h("code", m.address)],
      ["Applied", (m) => (m.reachable ? count(m.applied_index) : dash()), "number"],
      ["Behind", (m) => (m.reachable ? count(m.lag) : dash()), "number"],
      ["Heard leader", (m) => relative(m.last_contact)],
      ["Version", (m) => (m.version ? h("span.clip", { title: m.version }, m.version) : dash())],
      ["Reads format", (m) => (m.reachable ? count(m.format) : dash()), "number"],
    ], members), h("p.foot.muted", `The cluster uses format ${format}, which every member must read.`)),
    agents.length > 0 && card("Firewalls and log readers", table(agentColumns, agents))), 3000);
  return [heading("Cluster", "Every node filters on its own. Changes need a leader and most voters.", may("admin") && button("Download a backup", backup)), status, body];
}

function backup() {
  const name = `ipf-${new Date().toISOString().slice(0, 19).replaceAll(":", "")}Z.backup`;
  dialog({
    title: "Download a backup",
    verb: "Download",
    body: [
      h("p", "It holds the cluster's whole state, with hashes of tokens and passwords, and credentials in the clear. Keep it where only you can read it."),
      h("p.muted", "To bring it back, run ", h("code", "ipfctl restore FILE"), "."),
    ],
    async submit() {
      const { size, notes } = await download("/backup", {}, name);
      toast(`Downloaded ${name}`, { detail: bytes(size), notes });
    },
  });
}
