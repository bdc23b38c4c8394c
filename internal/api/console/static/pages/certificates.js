// Each host's certificate, with those that need attention first.

import { get, may, post } from "../api.js";
import { h, update } from "../dom.js";
import { badge, capital, href, plural, relative } from "../format.js";
import { button, caveats, dialog, empty, heading, pager, pageSize, pastTheEnd, skipped, table, toast } from "../ui.js";

const states = {
  valid: ["good", "Valid"],
  pending: ["info", "None yet"],
  expired: ["bad", "Expired"],
  file: ["good", "Your own file"],
  unsupported: ["neutral", "Not automatic"],
};

export function certificateState({ state, problem }) {
  const [tone, text] = states[state];
  return badge(problem && tone !== "bad" ? "warn" : tone, text);
}

export default function certificates(page) {
  const [warnings, list] = [h("div.status"), h("section.card")];
  const status = page.watch((signal) => get("/certificates", {}, signal), (answer) => {
    const all = answer.certificates.toSorted((a, b) => !a.problem - !b.problem);
    if (pastTheEnd(page, all.length)) return;
    update(warnings, caveats(answer));
    update(list, all.length
      ? [certificateTable(page, all.slice(skipped(page), skipped(page) + pageSize)), all.length > pageSize && pager(page, all.length)]
      : empty("No certificates", "Nodes that run with --https-addr get one for each host of an application."));
  }, 2000);
  return [heading("Certificates", "The cluster orders one for each host, and renews it."), status, warnings, list];
}

function certificateTable(page, rows) {
  return table([
    ["Host", (c) => [h("strong", c.host), h("small.muted", h("a.plain", { href: href("apps", { q: c.app }) }, c.app))], "lead.text"],
    ["State", (c) => [certificateState(c), c.problem && h("small", capital(c.problem)), c.note && h("small.muted", capital(c.note)),
      c.failures > 0 && h("small.muted", `Failed ${plural(c.failures, "time")}.`)], "text"],
    ["Issuer", (c) => c.issuer, "text"],
    ["Expires", (c) => relative(c.expires_at)],
    ["Next order", (c) => relative(c.next_at)],
    may("admin") && ["", (c) => c.next_at && button("Order again", () => renew(page, c), { kind: "small.quiet", label: `Order again for ${c.host}` }), "actions"],
  ], rows);
}

function renew(page, { host }) {
  dialog({
    title: `Order again for ${host}?`,
    verb: "Order",
    body: h("p", "A node asks for a new certificate now, with a new key. The CA limits how often it may be asked."),
    async submit() {
      await post(`/certificates/${encodeURIComponent(host)}/renew`);
      toast(`An order for ${host} is due now`);
      page.refresh();
    },
  });
}
