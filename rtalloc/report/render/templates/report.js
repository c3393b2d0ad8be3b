"use strict";
const collator = new Intl.Collator(undefined, { numeric: true });
const tooltip = document.getElementById("tooltip");

function sortBy(header) {
  const table = header.closest("table");
  const body = table.tBodies[0];
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of header.parentElement.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = Array.from(body.rows, (row) => {
    const cell = row.cells[header.cellIndex];
    const text = cell.title || cell.textContent;
    return { row, text, number: text === "" ? NaN : Number(text) };
  });
  // Numbers come first, whichever way they run; then text and empty cells.
  keyed.sort((a, b) =>
    isNaN(a.number) - isNaN(b.number) || sign * (isNaN(a.number) ? collator.compare(a.text, b.text) : a.number - b.number));
  for (const { row } of keyed) body.append(row);
}

function printAlone(page) {
  document.body.classList.add("alone");
  page.classList.add("chosen");
  addEventListener("afterprint", () => {
    document.body.classList.remove("alone");
    page.classList.remove("chosen");
  }, { once: true });
  print();
}

function mapValue(image, event) {
  const { levels, columns, low, high, unit } = image.dataset;
  const box = image.getBoundingClientRect();
  const bytes = atob(levels);
  const column = Math.floor((event.clientX - box.left) / box.width * columns);
  const row = Math.floor((event.clientY - box.top) / box.height * bytes.length / columns);
  const level = bytes.charCodeAt(row * columns + column);
  return level < 255 ? `about ${Number((Number(low) + level / 254 * (high - low)).toPrecision(3))} ${unit}` : "";
}

function curveValue(svg, event) {
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  let nearest = 20;
  let text = "";
  for (const { dataset } of svg.querySelectorAll("[data-values]")) {
    const values = dataset.values.split(" ");
    dataset.points.split(" ").forEach((point, index) => {
      const [x, y] = point.split(",");
      const distance = Math.hypot(x - at.x, y - at.y);
      if (distance >= nearest) return;
      const [across, up] = values[index].split(",");
      nearest = distance;
      text = `${dataset.label}\n${svg.dataset.x}: ${across}\n${svg.dataset.y}: ${up}`.trim();
    });
  }
  return text;
}

document.addEventListener("click", ({ target }) => {
  if (target.closest("th")) sortBy(target.closest("th"));
  if (target.matches(".print")) printAlone(target.closest(".sheets"));
});

document.addEventListener("pointermove", (event) => {
  const { target } = event;
  const svg = target.closest?.(".scenes > svg");
  const text = svg && (target.dataset.hover || (target.dataset.levels ? mapValue(target, event) : curveValue(svg, event)));
  tooltip.hidden = !text;
  if (!text) return;
  tooltip.textContent = text;
  tooltip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tooltip.offsetWidth - 20))}px`;
  tooltip.style.top = `${Math.max(0, event.clientY - tooltip.offsetHeight - 8)}px`;
});

// Not every browser unfolds the part that a link leads into.
document.addEventListener("click", ({ target }) => {
  const anchor = target.closest("a[href^='#']")?.hash.slice(1);
  const folded = anchor && document.getElementById(anchor)?.closest("details");
  if (folded) folded.open = true;
});

// Paper cannot be unfolded.
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((details) => { details.open = true; }));
