// The tokens that give access. A secret is shown once, and kept nowhere.

import { get, post, remove, session } from "../api.js";
import { fill, h } from "../dom.js";
import { badge, capital, dash, relative } from "../format.js";
import { button, caveats, dialog, field, heading, input, pager, pageSize, pastTheEnd, select, skipped, table, toast } from "../ui.js";

const roles = {
  reader: ["neutral", "reads"],
  writer: ["info", "also changes rules, applications and policies"],
  admin: ["warn", "does everything"],
  reporter: ["neutral", "only reports what logs say, with ipfctl tail"],
  bypass: ["neutral", "only skips the global scope, in X-IPF-Token"],
};

async function allTokens(signal, page_token) {
  const answer = await get("/tokens", { page_size: 1000, page_token }, signal);
  if (answer.next_page_token) answer.tokens.push(...(await allTokens(signal, answer.next_page_token)).tokens);
  return answer;
}

export default function tokens(page) {
  const [warnings, list] = [h("div.status"), h("section.card")];
  const status = page.watch(allTokens, (answer) => {
    if (pastTheEnd(page, answer.tokens.length)) return;
    fill(warnings, caveats(answer));
    fill(list, table([
      ["Token", ({ name }) => [h("strong", name), name === session.name && h("span.muted", " (yours)")], "lead"],
      ["Role", ({ role }) => badge(roles[role]?.[0] ?? "neutral", capital(role))],
      ["Created by", (token) => token.author || dash()],
      ["Created", (token) => relative(token.created_at)],
      ["", ({ name }) => button("Revoke", () => revoke(page, name), { kind: "small.quiet", label: `Revoke ${name}` }), "actions"],
    ], answer.tokens.slice(skipped(page), skipped(page) + pageSize)), answer.tokens.length > pageSize && pager(page, answer.tokens.length));
  });
  return [
    heading("Tokens", "For people, scripts and this console. The cluster keeps only their hashes.", button("Create token", () => create(page), { kind: "primary" })),
    status, warnings, list,
  ];
}

function create(page) {
  dialog({
    title: "Create a token",
    verb: "Create token",
    body: [
      field("Name", input("name", { required: true, placeholder: "deploy" }), "The audit shows it beside each change."),
      field("Role", select("role", Object.entries(roles).map(([role, [, can]]) => [role, `${capital(role)}: ${can}`]))),
    ],
    async submit(entered) {
      showSecret(await post("/tokens", entered).finally(() => page.refresh()));
    },
  });
}

function showSecret({ token, secret }) {
  const [text, outcome] = [h("code.secret", secret), h("span.muted", { role: "status" })];
  async function copy() {
    getSelection().selectAllChildren(text);
    try {
      await navigator.clipboard.writeText(secret);
      fill(outcome, "Copied");
    } catch { // as on any page without TLS that is not on loopback
      fill(outcome, "It is selected: copy it with the keyboard.");
    }
  }
  dialog({
    title: `The secret of ${token.name}`,
    verb: "Done",
    cancel: false,
    body: [h("p", "Keep it now. It cannot be shown again."), text, h("div.controls", button("Copy", copy), outcome)],
  });
}

function revoke(page, name) {
  dialog({
    title: `Revoke token ${name}?`,
    verb: "Revoke",
    danger: true,
    body: [
      h("p", "Whatever uses it is refused at once, on every node. This cannot be undone."),
      name === session.name && h("p", h("strong", "You signed in with this token, and will be signed out.")),
    ],
    async submit() {
      await remove("/tokens/" + encodeURIComponent(name));
      toast(`Revoked token ${name}`);
      page.refresh();
    },
  });
}
