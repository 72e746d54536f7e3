// How long will the disks last?

import { bytes, card, h, number, table } from "./parts.js";

function growth(perDay) {
  if (perDay === null) return "known after an hour";
  return `${perDay < 0 ? "−" : ""}${bytes(Math.abs(perDay))}`;
}

export function disks(status) {
  const rows = Object.entries(status.disks ?? {}).map(([mount, disk]) => h("tr", {},
    h("td", {}, h("b", {}, mount), " ", h("span", { class: "dim wrap" }, disk.holds.join(", "))),
    h("td", { class: "number" }, `${bytes(disk.free_bytes)} of ${bytes(disk.size_bytes)}`),
    h("td", { class: "number" }, growth(disk.growth_bytes_per_day)),
    h("td", { class: `number ${disk.concerns.length ? "attention" : ""}` },
      disk.days_until_full === null ? "–" : number(Math.floor(disk.days_until_full)))));
  return card("Disks", table(["Disk", ">Free", ">Growth a day", ">Days until full"], rows));
}
