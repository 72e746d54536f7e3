// What the pages are built from. Strings only ever become text nodes, so nothing from the wire is markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value !== undefined && value !== null && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat(3).filter((child) => child !== undefined && child !== null && child !== false));
  return node;
}

export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export async function get(path, query = {}) {
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`);
  if (response.ok) return response.json();
  throw new Error(response.status === 400 ? (await response.json()).error : `The console answers ${response.status}`);
}

export const number = (value) => Math.round(value ?? 0).toLocaleString("en");

function scaled(value, steps) {
  const [size, unit] = steps.find(([size]) => value >= size) ?? steps.at(-1);
  return `${Number((value / size).toFixed(value < 10 * size ? 1 : 0))} ${unit}`;
}

export const bytes = (value) => scaled(value, [[2 ** 40, "TiB"], [2 ** 30, "GiB"], [2 ** 20, "MiB"], [1024, "KiB"], [1, "B"]]);
export const span = (value) => scaled(Math.max(value, 0), [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]]);
export const text = (value) => (typeof value === "object" ? JSON.stringify(value) : String(value));
export const badge = (level, words) => h("span", { class: `badge ${level}` }, words);
export const note = (words) => h("p", { class: "note" }, words);
export const card = (title, ...content) => h("section", { class: "card" }, h("h2", {}, title), content);

// A heading that starts with ">" is that of a column of numbers.
export function table(headings, rows) {
  const head = headings.map((words) => h("th", { class: words[0] === ">" && "number" }, words.replace(/^>/, "")));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows)));
}

export function storedRows({ columns, rows }) {
  const cell = (value, at) => {
    if (value === null) return h("td", { class: "dim" }, "–");
    const subscriber = columns[at] === "imsi" && h("a", { href: `#subscriber?${new URLSearchParams({ imsi: value })}` }, value);
    return h("td", { class: "clipped", title: text(value) }, subscriber || text(value));
  };
  return table(columns, rows.map((row) => h("tr", {}, row.map(cell))));
}
