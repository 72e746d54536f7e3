// Shows the page that the address names.

import { ledger } from "./ledger.js";
import { overview } from "./overview.js";
import { card, get, h, note, storedRows } from "./parts.js";
import { subscriber } from "./subscriber.js";

async function tables(main, query) {
  const names = await get("tables");
  const table = query.table ?? names[0];
  if (!table) return main.append(note("Nothing is stored yet."));
  const link = (name) => h("a", { href: `#tables?${new URLSearchParams({ table: name })}`, class: name === table && "chosen" }, name);
  const rows = storedRows(await get("rows", { table }));
  main.append(h("div", { class: "browser" }, h("nav", { class: "card" }, names.map(link)), card(`The latest rows of ${table}`, rows)));
}

const pages = new Map(Object.entries({ overview, ledger, subscriber, tables }));
let leaving = new AbortController();

async function show() {
  const [wanted, query] = location.hash.slice(1).split("?");
  const name = pages.has(wanted) ? wanted : "overview";
  leaving.abort();
  leaving = new AbortController();
  const main = h("main");
  document.querySelector("main").replaceWith(main);
  for (const link of document.querySelectorAll("header a")) link.classList.toggle("chosen", link.hash === `#${name}`);
  try {
    await pages.get(name)(main, Object.fromEntries(new URLSearchParams(query)), leaving.signal);
  } catch (error) {
    main.append(h("section", { class: "verdict bad", role: "alert" }, error.message));
  }
}

addEventListener("hashchange", show);
show();
