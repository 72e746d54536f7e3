// Is it all right?

import { disks } from "./disks.js";
import { nodes } from "./nodes.js";
import { badge, bytes, card, get, h, note, number, span, storedRows, svg, table } from "./parts.js";

const STATUS_EVERY = 2000;
const FINDINGS_EVERY = 30000;

function plot(rates, points) {
  const [width, height, top] = [240, 28, Math.max(...rates, 1)];
  const x = (at) => width - ((rates.length - 1 - at) * width) / (points - 1);
  const line = rates.map((rate, at) => `${x(at)},${height - 1 - (rate / top) * (height - 3)}`).join(" ");
  return svg("svg", { class: "plot", width, height, role: "img" },
    svg("title", {}, `At most ${number(Math.max(...rates, 0))} records a second`),
    svg("line", { x1: 0, x2: width, y1: height - 1, y2: height - 1 }),
    svg("polygon", { points: `${x(0)},${height - 1} ${line} ${width},${height - 1}` }),
    svg("polyline", { points: line }));
}

const count = (value) => h("td", { class: `number ${value ? "attention" : "dim"}` }, value ? number(value) : "–");

function talker(each, status, isPeer) {
  const { counters } = each;
  const about = isPeer ? `· ${each.connections} connected` : [each.type, each.listen[0]].filter(Boolean).join(" · ");
  const state = each.silent ? badge("warn", "silent") : each.last_data ? badge("good", "ok") : badge("idle", "waiting");
  return h("tr", { class: isPeer ? "peer" : "source" },
    h("td", {}, h("b", {}, each.name), " ", h("span", { class: "dim" }, about), each.state && h("div", { class: "dim wrap" }, each.state)),
    h("td", {}, state),
    h("td", {}, plot(each.rates, status.points)),
    h("td", { class: "number" }, number(each.rates.at(-1))),
    h("td", { class: "number" }, number(counters.records)),
    count(counters.dropped_by_sender), count(counters.missing_records), count(counters.rejects),
    h("td", { class: "number" }, each.last_data ? `${span(status.time - each.last_data)} ago` : "never"));
}

function sources(status) {
  const headings = ["Source and peers", "", `Last ${span(status.points * status.step)}`, ">Per second", ">Records"];
  const rows = status.sources.map((source) => [
    talker(source, status, false),
    source.peers.map((peer) => talker(peer, status, true)),
    source.more > 0 && h("tr", { class: "peer" }, h("td", { class: "dim", colspan: 9 }, `and ${number(source.more)} more`)),
  ]);
  return card("Sources", table([...headings, ">Sender dropped", ">In gaps", ">Rejects", ">Last data"], rows));
}

function sinks(status) {
  const levels = { ok: "good", failing: "bad" };
  const rows = Object.entries(status.sinks).map(([name, sink]) => h("tr", {},
    h("td", {}, h("b", {}, name), " ", h("span", { class: "dim" }, sink.type)),
    h("td", {}, badge(levels[sink.state] ?? "idle", sink.state)),
    h("td", { class: "number" }, sink.lag.chunks ? `${number(sink.lag.records)} records, ${span(sink.lag.seconds)}` : "none"),
    h("td", { class: "number" }, number(sink.rows)),
    count(sink.held),
    h("td", { class: "wrap dim" }, sink.last_error ? `${span(status.time - sink.last_error.time)} ago: ${sink.last_error.message}` : "–")));
  return card("Sinks", table(["Sink", "", ">Lag", ">Rows", ">Held for replay", "Last error"], rows));
}

function journal({ journal: { bytes: used, max_bytes: max, records, disk_free_bytes: free } }) {
  return card("Journal",
    h("meter", { value: used, max, low: 0.7 * max, high: 0.85 * max, optimum: 0 }),
    note(`${bytes(used)} of ${bytes(max)} · ${bytes(free)} free on disk`), note(`${number(records)} records so far`));
}

function verdict(status, findings) {
  const problems = [...status.problems, ...findings.map(({ title }) => ["warn", `${title}: see below`])];
  const level = problems[0]?.[0] ?? "good";
  const { health } = status;
  // The daemon's own sentence, unless only the console has seen something.
  const agrees = health && (health.level !== "ok" || level === "good");
  const words = agrees ? health.summary : { warn: "Collecting, but have a look", bad: "It needs you" }[level];
  const advice = new Map(health?.problems.map((each) => [each.text, each.advice]));
  const item = ([, text]) => h("li", {}, text, advice.has(text) && h("div", { class: "dim" }, advice.get(text)));
  return h("section", { class: `verdict ${level}` },
    h("h1", {}, words),
    status.version && h("span", { class: "dim" }, `ropewalk ${status.version}, up ${span(status.time - status.started)}`),
    problems.length > 0 && h("ul", {}, problems.map(item)));
}

function dump(hex) {
  return (hex.match(/.{1,32}/g) ?? []).map((line, at) => {
    const pairs = line.match(/../g);
    const shown = pairs.map((pair) => String.fromCharCode(parseInt(pair, 16))).join("").replace(/[^ -~]/g, ".");
    return `${(16 * at).toString(16).padStart(4, "0")}  ${pairs.join(" ").padEnd(47)}  ${shown}`;
  }).join("\n");
}

function rejects(reasons) {
  const one = (each) => h("details", {},
    h("summary", {}, h("b", {}, `${number(each.count)} × `), each.reason),
    note(`The latest came to ${each.source} from ${each.origin} at ${each.time}, at offset ${each.offset}.`),
    each.size > 0 ? [h("pre", {}, dump(each.raw)), 2 * each.size > each.raw.length && note(`It has ${bytes(each.size)} in all.`)] : note("It has no bytes here."));
  return card("Latest rejects, by reason", reasons.length ? reasons.map(one) : note("None."));
}

export function overview(main, _, signal) {
  const [live, stored] = [h("div"), h("div")];
  let [findings, lastStored] = [[], ""];
  main.append(live, stored);

  async function repeat(work, pause) {
    await work();
    setTimeout(() => signal.aborted || repeat(work, pause), pause);
  }

  repeat(async () => {
    const status = await get("overview").catch(() => ({ problems: [["bad", "The console does not answer"]] }));
    const rest = status.journal ? [sources(status), nodes(status), h("div", { class: "pair" }, sinks(status), journal(status)), disks(status)] : [];
    live.replaceChildren(verdict(status, findings), ...rest);
  }, STATUS_EVERY);

  repeat(async () => {
    const found = await get("findings").catch((error) => ({ error: error.message, findings: [] }));
    // Drawing it anew would close what the reader has opened.
    if (JSON.stringify(found) === lastStored) return;
    const blind = found.error && !found.error.startsWith("there is no sink that");
    [findings, lastStored] = [blind ? [{ title: "Stored rows cannot be shown" }] : found.findings, JSON.stringify(found)];
    stored.replaceChildren(
      ...found.findings.map((each) => card(each.title, storedRows(each))),
      found.error ? note(`Stored rows cannot be shown: ${found.error}`) : rejects(found.rejects));
  }, FINDINGS_EVERY);
}
