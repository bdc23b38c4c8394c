// Named lists: all of them, or the members of one.

import { get, may, patch, post, remove } from "../api.js";
import { h, update } from "../dom.js";
import { actionBadge, address, badge, capital, count, dash, href, plural, relative, scopeLink } from "../format.js";
import { addRule } from "../rule-actions.js";
import { button, caveats, dialog, empty, facts, field, heading, input, pageButton, pageSize, table, textarea, toast } from "../ui.js";

const listPath = (name) => "/lists/" + encodeURIComponent(name);
// split reads members as they are pasted: with comments, and with spaces in a range.
const split = (text) => text.replace(/#.*/g, "").replace(/[ \t]+-[ \t]+/g, "-").split(/[\s,]+/).filter(Boolean);
const membersField = (required) => field("Members", textarea("members", { required, placeholder: "192.0.2.0/24\nhome.example.net\nAS64500" }),
  "Addresses, prefixes, ranges, host names and autonomous systems, on lines or between commas.");

export default function lists(page) {
  return page.params.name ? oneList(page, page.params.name) : allLists(page);
}

function allLists(page) {
  const [warnings, list] = [h("div.status"), h("section.card")];
  const add = () => may("writer") && button("Add list", () => createList(page), { kind: "primary" });
  const status = page.watch((signal) => get("/lists", {}, signal), (answer) => {
    update(warnings, caveats(answer));
    update(list, answer.lists?.length ? table([
      ["List", (l) => [h("a.address", { href: href("lists", { name: l.name }) }, "@" + l.name),
        l.hosts?.some((host) => host.error) && [" ", badge("warn", "Stale")]], "lead"],
      ["Members", (l) => count(l.size), "number"],
      ["Feeds", (l) => l.feeds?.join(", ") || dash(), "text"],
      ["Used by", users, "text"],
      may("writer") && ["", (l) => button("Delete", () => deleteList(page, l), { kind: "small.quiet", label: `Delete ${l.name}` }), "actions"],
    ], answer.lists) : empty("No lists yet", "A list holds addresses once, for rules in any number of scopes.", add()));
  }, 5000);
  return [heading("Lists", "One edit changes every scope that uses the list.", add()), status, warnings, list];
}

function users({ name, rules = [], rule_count, trusted_by = [] }) {
  if (!rules.length && !trusted_by.length) return h("span.muted", "Nothing");
  return [
    rules.map((rule) => h("div", actionBadge(rule.action), " ", scopeLink(rule.scope))),
    rule_count > rules.length && h("a.small", { href: href("rules", { q: "@" + name }) }, `All ${count(rule_count)} rules`),
    trusted_by.length > 0 && h("div", { title: trusted_by.join(", ") }, `Trusted proxies of ${plural(trusted_by.length, "node")}`),
  ];
}

function oneList(page, name) {
  const [warnings, about, list] = [h("div.status"), h("section.card"), h("section.card.terse")];
  const before = new Map(); // the page that led to each page
  const status = page.watch((signal) => get(listPath(name), { page_size: pageSize, page_token: page.params.after }, signal), (answer) => {
    const { size, feeds, hosts } = answer.list;
    const [here, next] = [page.params.after ?? "", answer.next_page_token];
    const turn = (text, after, disabled) => pageButton(page, text, { after }, disabled);
    before.set(next, here);
    update(warnings, caveats(answer));
    update(about, facts(["Members", count(size)], ["Feeds", feeds?.join(", ") || dash()], ["Used by", users(answer.list)]));
    // Which page a button leads to does not show, so update would keep the last page's.
    if (list.dataset.page !== here + " " + next) list.replaceChildren();
    list.dataset.page = here + " " + next;
    update(list, answer.members?.length ? table([
      ["Member", (m) => (/^[\d.]+\/|:/.test(m.member) ? address(m.member) : h("span.address", m.member))],
      ["Source", (m) => h("span.muted", m.source)],
      ["Detail", (m) => m.as_name || lookup(hosts?.find((host) => host.name === m.member.split("/")[0])), "text"],
      may("writer") && ["", (m) => !m.source.startsWith("feed:") &&
        button("Remove", () => removeMember(page, name, m), { kind: "small.quiet", label: `Remove ${m.member}` }), "actions"],
    ], answer.members) : empty("No members", "A rule for an empty list covers nobody."),
    (here || next) && h("nav.pager", { "aria-label": "Pages" },
      h("div.controls", turn("First", "", !here), turn("Previous", before.get(here), !here || !before.has(here)), turn("Next", next, !next))));
  }, 5000);
  return [
    heading("@" + name, h("a", { href: href("lists") }, "All lists"), may("writer") && [
      button("Use in a rule", () => addRule(page, "global", "@" + name)), button("Remove members", () => removeMembers(page, name)),
      button("Add members", () => addMembers(page, name), { kind: "primary" })]),
    status, warnings, about, list,
  ];
}

function lookup(host) {
  if (!host) return dash();
  return [
    host.state !== "ok" && [badge(host.error ? "warn" : "info", capital(host.state)), " "], host.addresses?.join(", "),
    host.error && h("small", capital(host.error), "; first seen ", relative(host.failing_since)),
  ];
}

function report(page, text, answer) {
  toast(text, { notes: answer.notes });
  page.refresh();
}

function createList(page) {
  dialog({
    title: "Add a list",
    verb: "Add list",
    body: [field("Name", input("name", { required: true, placeholder: "office" })), membersField(false)],
    submit: async ({ name, members }) => report(page, `Saved list ${name}`, await post("/lists", { name, members: split(members) })),
  });
}

function addMembers(page, name) {
  dialog({
    title: `Add to @${name}`,
    verb: "Add members",
    body: membersField(true),
    async submit({ members }) {
      const answer = await patch(listPath(name), { add: split(members) });
      report(page, `Added ${plural(answer.added, "member")}`, answer);
    },
  });
}

function removeMembers(page, name) {
  dialog({
    title: `Remove from @${name}`,
    verb: "Remove members",
    danger: true,
    body: [membersField(true), h("p", `The rules for @${name} will no longer cover them, in any scope.`)],
    async submit({ members }) {
      const answer = await patch(listPath(name), { remove: split(members) });
      report(page, `Removed ${plural(answer.removed, "member")}`, answer);
    },
  });
}

function removeMember(page, name, { member }) {
  dialog({
    title: `Remove ${member}?`,
    verb: "Remove",
    danger: true,
    body: h("p", `The rules for @${name} will no longer cover it, in any scope.`),
    submit: async () => report(page, `Removed ${member}`, await patch(listPath(name), { remove: [member] })),
  });
}

function deleteList(page, { name, size }) {
  dialog({
    title: `Delete list ${name}?`,
    verb: "Delete",
    danger: true,
    body: h("p", `This also deletes ${plural(size, "member")}. A list that a rule or feed uses cannot be deleted.`),
    submit: async () => report(page, `Deleted list ${name}`, await remove(listPath(name))),
  });
}
