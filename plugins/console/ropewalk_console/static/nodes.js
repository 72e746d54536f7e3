// Has every node been heard, and has any lost records?

import { badge, card, h, note, number, span, table } from "./parts.js";

const SHOWN = 100;
const STATES = { silent: ["warn", "silent"], awaited: ["idle", "awaited"], ok: ["good", "ok"], gone: ["idle", "not watched"] };

export function nodes({ nodes: { known, losses }, time }) {
  const key = (each) => JSON.stringify([each.source, each.node]);
  const all = new Map(known.map((each) => [key(each), { ...each, lost: [] }]));
  for (const loss of losses) {
    if (!all.has(key(loss))) all.set(key(loss), { source: loss.source, node: loss.node, state: "gone", lost: [] });
    all.get(key(loss)).lost.push(`${loss.what}: ${number(loss.amount)}`);
  }
  const urgency = (each) => 4 * (each.state === "silent") + 2 * (each.lost.length > 0) + (each.state === "awaited");
  const rows = [...all.values()].sort((a, b) => urgency(b) - urgency(a)).slice(0, SHOWN).map((each) => h("tr", {},
    h("td", { class: "wrap" }, h("b", {}, each.node), " ", h("span", { class: "dim" }, each.place === each.node ? "" : each.place)),
    h("td", {}, each.source),
    h("td", {}, badge(...STATES[each.state])),
    h("td", { class: "number" }, each.last_record ? `${span(time - each.last_record)} ago` : each.state === "gone" ? "–" : "never"),
    h("td", { class: "number" }, each.usual_pause ? span(each.usual_pause) : "–"),
    h("td", { class: `wrap ${each.lost.length ? "attention" : "dim"}` }, each.lost.join("; ") || "–")));
  return card("Nodes",
    rows.length ? table(["Node", "Source", "", ">Last record", ">Usual pause", "Lost, and not acknowledged"], rows) : note("None has sent records yet."),
    all.size > SHOWN && note(`and ${number(all.size - SHOWN)} more, which “ropewalk nodes” lists`));
}
