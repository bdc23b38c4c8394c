// Trades a token for a session.

import { signIn } from "../api.js";
import { h } from "../dom.js";
import { field, form, input, notice } from "../ui.js";

export default function signInForm(message, enter) {
  const token = input("token", { type: "password", required: true, autocomplete: "current-password" });
  return h("main.signin", h("section.card",
    h("h1.brand", h("img", { src: "icon.svg", alt: "" }), "Sign in to ipf"),
    message && notice("warn", message),
    form(field("Token", token), h("button.primary", "Sign in"), (entered) => signIn(entered.token).then(enter)),
    h("p.muted", "A lone node writes its first token to ", h("code", "ipf-data/admin.token"), ". Make more with ", h("code", "ipfctl token create"), ".")));
}
