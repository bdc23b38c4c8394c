// The latest changes that people made, each with a way back.

import { get, may, post } from "../api.js";
import { fill, h } from "../dom.js";
import { capital, count, dash, href, num, scopeLink, timestamp } from "../format.js";
import { brief, button, caveats, dialog, empty, fail, heading, notes, notice, pageSize, table, toast } from "../ui.js";

const shown = 12; // differences

const actionName = (change) => capital(change.action.replaceAll("_", " "));

export default function undo(page) {
  const [warnings, list] = [h("div.status"), h("section.card")];
  const status = page.watch((signal) => get("/undo", { limit: Math.min(1000, num(page.params.limit) || pageSize) }, signal), (answer) => {
    const changes = answer.changes ?? [];
    fill(warnings, caveats(answer));
    fill(list, changes.length === 0 ? empty("No change can be undone", "Changes to rules, settings, applications, lists and feeds appear here.") : [
      table([
        ["Change", (change) => [actionName(change), h("small.muted", `Index ${change.index}`)], "lead"],
        ["Time", (change) => timestamp(change.time)],
        ["By", (change) => change.author],
        ["Scope", (change) => (change.scope ? scopeLink(change.scope) : dash())],
        ["Detail", (change) => brief(change.detail), "text"],
        may("writer") && ["", (change) => button("Undo", () => review(page, change.index).catch(fail), { kind: "small", label: `Undo change ${change.index}` }), "actions"],
      ], changes),
      changes.length % pageSize === 0 && changes.length < 1000 && h("nav.pager", h("a", { href: href("undo", { limit: changes.length * 2 }) }, "Show earlier changes")),
    ]);
  });
  return [heading("Undo", "Newest first. An undo is a change too, and can be undone in turn.", button("Refresh", () => page.refresh())), status, warnings, list];
}

const signs = { add: "+", update: "~", remove: "−" };

const listing = (lines, total) => h("ul.listing", lines.slice(0, shown).map((line) => h("li", line)),
  total > Math.min(lines.length, shown) && h("li.muted", `and ${count(total - Math.min(lines.length, shown))} more`));

const difference = (d) => [`${signs[d.op]} ${d.item}`, (d.old || d.new) && h("bdi.muted", ": ", [d.old, d.new].filter(Boolean).join(" → "))];

// review shows what undoing a change would do, and then does it.
async function review(page, index) {
  const plan = await post("/undo", { index, dry_run: true });
  const force = plan.total_conflicts > 0;
  return dialog({
    title: `Undo change ${index}?`,
    verb: force ? "Undo and overwrite" : "Undo it",
    danger: force,
    body: [
      h("p", `${actionName(plan.change)} by ${plan.change.author}: `, h("bdi", plan.change.detail)),
      plan.total > 0 ? listing(plan.differences.map(difference), plan.total) : h("p", "Nothing differs."),
      force && [
        notice("warn", "These have changed since, and would be overwritten:"),
        listing(plan.conflicts, plan.total_conflicts),
        (plan.later ?? []).map((change) => h("p.muted", `Change ${change.index}, by ${change.author || "the cluster"}: `, h("bdi", change.detail))),
      ],
      notes(plan.notes),
    ],
    async submit() {
      await post("/undo", { index, force }).finally(() => page.refresh());
      toast(`Undid change ${index}`);
    },
  });
}
