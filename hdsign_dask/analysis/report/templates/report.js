// Only one page of rows is ever in the document, and labels go in as text, never as markup.
const PAGE = 12;

function show(value) {
  if (typeof value !== "number") return value ?? "";
  return value !== 0 && Math.abs(value) < 1e-3 ? value.toExponential(1) : String(value);
}

// Names such as KEGG_CELL_CYCLE may break after an underscore, so that the table fits its window.
function fill(element, text) {
  const parts = text.length > 10 ? text.split(/(?<=_)/) : [text];
  for (const part of parts) element.append(part, document.createElement("wbr"));
  return element;
}

function compare(a, b, direction) {
  if (a === null || b === null) return (a === null) - (b === null);
  return direction * (typeof a === "number" ? a - b : String(a).localeCompare(b));
}

for (const box of document.querySelectorAll(".results")) {
  const { columns, rows } = JSON.parse(box.querySelector("script").textContent);
  const [filter, hitsOnly] = box.querySelectorAll("input");
  const [previous, next] = box.querySelectorAll("button");
  const numeric = columns.map((_, at) => rows.some((row) => typeof row[at] === "number"));
  const kindOf = (row, at) => {
    if (numeric[at] || columns[at] === "95% interval") return "number";
    if (columns[at] === "direction" && ["up", "down", "mixed"].includes(row[at])) return row[at];
    return String(row[at]).length > 16 ? "long" : "";
  };
  const isHit = (row) => row[columns.length];
  let page = 0;

  function draw(step) {
    const wanted = filter.value.toLowerCase();
    const matches = (row) => row.slice(0, -1).join(" ").toLowerCase().includes(wanted);
    const kept = rows.filter((row) => (isHit(row) || !hitsOnly.checked) && (!wanted || matches(row)));
    page = step ? page + step : 0;
    const visible = kept.slice(page * PAGE, (page + 1) * PAGE);
    const body = box.querySelector("tbody");
    body.replaceChildren();
    for (const row of visible) {
      const line = Object.assign(body.insertRow(), { className: isHit(row) ? "hit" : "" });
      columns.forEach((_, at) => {
        fill(line.insertCell(), show(row[at])).className = kindOf(row, at);
      });
    }
    const last = page * PAGE + visible.length;
    box.querySelector("span").textContent = kept.length ? `${page * PAGE + 1} to ${last} of ${kept.length}` : "no rows";
    previous.disabled = page === 0;
    next.disabled = last === kept.length;
  }

  const head = box.querySelector("thead").insertRow();
  columns.forEach((name, at) => {
    const cell = head.appendChild(document.createElement("th"));
    cell.className = numeric[at] ? "number" : "";
    const button = fill(cell.appendChild(document.createElement("button")), name);
    button.onclick = () => {
      const direction = cell.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.cells) other.ariaSort = null;
      cell.ariaSort = direction > 0 ? "ascending" : "descending";
      rows.sort((a, b) => compare(a[at], b[at], direction));
      draw();
    };
  });
  filter.oninput = hitsOnly.onchange = () => draw();
  previous.onclick = () => draw(-1);
  next.onclick = () => draw(1);
  box.querySelector(".controls").hidden = rows.length <= PAGE;
  draw();
}
