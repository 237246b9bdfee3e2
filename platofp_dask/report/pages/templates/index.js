const [SIGNAL, TARGET, VERDICT, DEPTH, BEST, OTHERS, REASON, PAGE] = [0, 1, 2, 3, 6, 8, 9, 10];
const ROWS_AT_ONCE = 500;
const element = (id) => document.getElementById(id);
const rows = JSON.parse(element("rows").textContent);
const headers = [...document.querySelectorAll("#signals th")];
const collator = new Intl.Collator("en", { numeric: true });
let limit = ROWS_AT_ONCE;

function cellText(row, column) {
  const value = row[column];
  if (value === null) return "-";
  if (column === BEST && value === row[TARGET]) return "the target";
  if (typeof value === "string") return value;
  if (column === DEPTH || column === OTHERS) return Math.round(value).toLocaleString("en");
  return value > 0 && value < 0.001 ? value.toExponential(0) : value.toFixed(3);
}

function show() {
  const [text, verdict] = [element("text").value.trim().toLowerCase(), element("verdict").value];
  const holdsText = (row) => row.some((value) => typeof value === "string" && value.toLowerCase().includes(text));
  const found = rows.filter((row) => (!verdict || row[VERDICT] === verdict) && holdsText(row));
  const body = document.createElement("tbody");
  for (const row of found.slice(0, limit)) {
    const line = body.insertRow();
    headers.forEach((header, column) => {
      let cell = line.insertCell();
      cell.className = `${header.className} ${column === VERDICT ? row[VERDICT] : ""}`;
      if (column === SIGNAL) cell.style.minWidth = "5.5rem";
      if (column === REASON) cell.style.minWidth = "13rem";
      if (column === SIGNAL && row[PAGE]) {
        cell = cell.appendChild(document.createElement("a"));
        cell.href = `pages/${row[PAGE]}.html`;
      }
      cell.textContent = cellText(row, column);
    });
  }
  element("signals").tBodies[0].replaceWith(body);
  element("count").textContent = `${found.length.toLocaleString("en")} of ${rows.length.toLocaleString("en")} signals`;
  element("more").hidden = found.length <= limit;
}

headers.forEach((header, column) => {
  header.addEventListener("click", () => {
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    rows.sort(({ [column]: a }, { [column]: b }) => {
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
    });
    show();
  });
});
element("text").addEventListener("input", show);
element("verdict").addEventListener("change", show);
element("more").addEventListener("click", () => {
  limit += ROWS_AT_ONCE;
  show();
});
show();
