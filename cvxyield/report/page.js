"use strict";

const sortKey = (cell) => {
  const text = cell.textContent.trim();
  const value = Number(cell.dataset.sort ?? text.replace(/,/g, "").match(/^[-+]?[\d.]+(e[-+]?\d+)?(?=$|[% ])/)?.[0]);
  return cell.tagName === "TD" && !Number.isNaN(value) ? value : text;
};
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(table, header) {
  const direction = header.ariaSort === "ascending" ? -1 : 1;
  for (const other of header.parentElement.cells) other.ariaSort = null;
  header.ariaSort = direction > 0 ? "ascending" : "descending";
  const rows = [...table.tBodies[0].rows].map((row) => [sortKey(row.cells[header.cellIndex]), row]);
  rows.sort(([a], [b]) => {
    // An empty cell comes last either way.
    if (a === "" || b === "") return (a === "") - (b === "");
    return direction * (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b));
  });
  table.tBodies[0].append(...rows.map(([, row]) => row));
}

function addFilter(table) {
  const box = Object.assign(document.createElement("input"), { type: "search", placeholder: "Filter rows" });
  const count = Object.assign(document.createElement("span"), { className: "note" });
  const rows = [...table.tBodies[0].rows];
  box.ariaLabel = "Filter rows";
  box.addEventListener("input", () => {
    const wanted = box.value.trim().toLowerCase();
    for (const row of rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
    const kept = rows.filter((row) => !row.hidden);
    count.textContent = wanted ? ` ${kept.length} of ${rows.length} rows match “${box.value}”` : "";
    if (table.id !== "delivery-table") return;
    const names = new Set(kept.map((row) => row.dataset.track));
    for (const line of document.querySelectorAll("#delivery-chart .track")) {
      line.classList.toggle("hidden", !names.has(line.dataset.track));
    }
  });
  table.parentElement.before(box, count);
}

for (const table of document.querySelectorAll("table")) {
  const size = table.tBodies[0].rows.length;
  if (table.classList.contains("filtered")) addFilter(table);
  // A sum must stay under its parts.
  const isSortable = size > 1 && !table.closest(".money");
  for (const header of isSortable ? table.tHead.rows[0].cells : []) {
    const button = document.createElement("button");
    button.append(...header.childNodes);
    header.append(button);
    header.addEventListener("click", () => sortBy(table, header));
  }
}

const caption = document.getElementById("line-name");
for (const line of document.querySelectorAll("#delivery-chart .track")) {
  line.addEventListener("pointerenter", () => (caption.textContent = line.querySelector("title").textContent));
}

addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((each) => (each.open = true)));
