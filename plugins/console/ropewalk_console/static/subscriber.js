// One subscriber across all formats: a timeline, a ladder, and each message in full.

import { card, get, h, note, svg, text } from "./parts.js";

const LANE = 48;
const ROW = 26;

function rung(entry, lanes) {
  const x = (lane) => (lanes.indexOf(lane) + 0.5) * LANE;
  const [from, to, y] = [x(entry.from), x(entry.to ?? entry.from), ROW / 2];
  const back = to > from ? -8 : 8;
  return svg("svg", { width: LANE * lanes.length, height: ROW },
    lanes.map((lane) => svg("line", { class: "lane", x1: x(lane), x2: x(lane), y1: 0, y2: ROW })),
    from === to ? svg("circle", { cx: from, cy: y, r: 4.5 })
      : [svg("line", { x1: from, x2: to + back, y1: y, y2: y }), svg("polygon", { points: `${to},${y} ${to + back},${y - 4} ${to + back},${y + 4}` })]);
}

function tree(value) {
  const isNested = (inner) => inner !== null && typeof inner === "object";
  const branch = ([name, inner]) => (isNested(inner) && (!Array.isArray(inner) || inner.some(isNested))
    ? h("details", { open: "" }, h("summary", {}, name), tree(inner))
    : h("div", {}, h("span", { class: "dim" }, `${name}: `), text(inner)));
  return h("div", { class: "tree" }, Object.entries(value).map(branch));
}

function timeline(entries, choose) {
  const times = entries.map((entry) => Date.parse(entry.time));
  const formats = [...new Set(entries.map((entry) => entry.row.source))];
  const x = (time) => `${13 + (86 * (time - times[0])) / Math.max(times.at(-1) - times[0], 1)}%`;
  const bottom = 18 * formats.length + 16;
  return svg("svg", { class: "timeline", width: "100%", height: bottom + 4 },
    formats.map((name, at) => [
      svg("text", { x: 0, y: 18 * at + 12 }, name),
      svg("line", { class: "lane", x1: "13%", x2: "99%", y1: 18 * at + 8, y2: 18 * at + 8 })]),
    entries.map((entry, at) => Number.isFinite(times[at]) && svg("circle",
      { cx: x(times[at]), cy: 18 * formats.indexOf(entry.row.source) + 8, r: 4, onclick: () => choose(at) },
      svg("title", {}, `${entry.time} ${entry.title}`))),
    svg("text", { x: "13%", y: bottom }, entries[0].time),
    svg("text", { x: "99%", y: bottom, "text-anchor": "end" }, entries.at(-1).time));
}

function found({ entries, lanes, more, advice, pcapng }, query) {
  const detail = h("aside", { class: "card" }, note("Choose a line to see it in full."));
  // An address or a handset may have changed hands, and then each line says whose it is.
  const whose = (entry) => Object.values(entry.subscriber).join("");
  const several = new Set(entries.map(whose).filter(Boolean)).size > 1;
  const rows = entries.map((entry, at) => h("button", { class: "rung", title: entry.title, onclick: () => choose(at) },
    h("time", { title: entry.time }, text(entry.time).slice(11, 23)), rung(entry, lanes),
    h("span", {}, several ? `${whose(entry) || "subscriber not known"}: ` : "", entry.title, " ", h("span", { class: "dim" }, Object.entries(entry.details).map(([name, value]) => `${name}=${text(value)}`).join(" ")))));

  async function choose(at) {
    const entry = entries[at];
    rows.forEach((row, other) => row.classList.toggle("chosen", other === at));
    rows[at].scrollIntoView({ block: "nearest" });
    const decoded = h("div", { id: "decoded" }, entry.row.payload && note("Decoding…"));
    detail.replaceChildren(h("h2", {}, entry.title), decoded, h("h3", {}, entry.table), tree(entry.row));
    if (!entry.row.payload) return;
    const asked = get("tree", { imsi: query.imsi, time: entry.time, id: entry.row.record_id });
    decoded.replaceChildren(await asked.then((value) => (value ? tree(value) : note("It does not decode.")), (error) => note(error.message)));
  }

  const names = svg("svg", { width: LANE * lanes.length, height: ROW },
    lanes.map((lane, at) => svg("text", { x: (at + 0.5) * LANE, y: 17, "text-anchor": "middle" }, lane)));
  const download = pcapng && h("a", { class: "button", href: `trace.pcapng?${new URLSearchParams(query)}` }, "Download pcapng");
  return [
    card([`${more ? "The latest " : ""}${entries.length} records`, download], timeline(entries, choose), advice && note(advice)),
    h("div", { class: "pair" }, h("section", { class: "card ladder" }, h("div", { class: "rung names" }, h("time", {}, "UTC"), names), rows), detail),
  ];
}

export async function subscriber(main, query, signal) {
  const field = (name, label, placeholder) => h("label", {}, label, h("input", { name, placeholder, value: query[name], required: name === "imsi" && "" }));
  const onsubmit = (event) => {
    event.preventDefault();
    const hash = `#subscriber?${new URLSearchParams(new FormData(event.target))}`;
    if (hash === location.hash) dispatchEvent(new Event("hashchange"));
    location.hash = hash;
  };
  main.append(h("form", { class: "card", onsubmit },
    field("imsi", "Identity", "IMSI, number, IMEI, IP or MAC"), field("since", "From", "2h, or 2026-03-14T23:45"), field("until", "Until", "now"),
    h("button", { class: "button" }, "Show")));
  if (!query.imsi) return;
  const waiting = main.appendChild(note("Looking…"));
  const trace = await get("trace", query).finally(() => waiting.remove());
  if (signal.aborted) return;
  main.append(h("section", { class: "card", id: "notes" }, trace.notes.map((words) => note(words))));
  main.append(...(trace.entries.length ? found(trace, query) : [note("Nothing is stored of this subscriber in that time.")]));
}
