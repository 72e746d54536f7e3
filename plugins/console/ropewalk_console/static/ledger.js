// Where did every record go?

import { badge, card, get, h, note, number, table } from "./parts.js";

const COUNTS = ["received", "duplicate", "stored", "rejected", "filtered", "waiting", "missed"];
const TROUBLES = ["rejected", "missed"];

function row(line) {
  const cell = (name) => h("td", { class: `number ${line[name] ? (TROUBLES.includes(name) ? "attention" : "") : "dim"}` }, number(line[name]));
  const fault = line.unaccounted > 0 ? `${number(line.unaccounted)} unaccounted for` : `${number(-line.unaccounted)} too many`;
  const state = !line.balances ? badge("bad", fault) : line.opening ? badge("idle", "opening balance") : badge("good", "balances");
  return h("tr", {}, h("td", {}, h("b", {}, line.source)), h("td", {}, line.sink ?? "–"), COUNTS.map(cell), h("td", {}, state));
}

export async function ledger(main) {
  const { lines, error } = await get("ledger");
  if (error) throw new Error(error);
  const good = lines.every((line) => line.balances);
  const headings = ["Source", "Sink", ...COUNTS.map((name) => `>${name[0].toUpperCase()}${name.slice(1)}`), ""];
  main.append(
    h("section", { class: `verdict ${good ? "good" : "bad"}` }, h("h1", {}, good ? "The ledger balances" : "The ledger does not balance")),
    card("Where each record went",
      lines.length ? table(headings, lines.map(row)) : note("No records have come yet."),
      lines.some((line) => line.opening) && note("An opening balance stands for records that no ledger counted. It is assumed, and not checked."),
      note("For hours, days and origins, and for what never arrived, run: ropewalk audit --by day")));
}
