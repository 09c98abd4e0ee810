// Sorts the overview by the column whose heading is clicked. Empty cells always go last.
(() => {
  const table = document.querySelector(".overview table");
  const rows = [...table.tBodies[0].rows];
  const headings = [...table.tHead.rows[0].cells];
  headings.slice(1).forEach(heading => {
    const column = heading.cellIndex;
    const keyOf = row => row.cells[column].dataset.value ?? row.cells[column].textContent;
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const falling = before ? before === "ascending" : true;
      headings.forEach(other => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
      const compare = (a, b) => (isNaN(a - b) ? a.localeCompare(b) : a - b) * (falling ? -1 : 1);
      const keyed = rows.map(row => [keyOf(row), row]);
      keyed.sort(([a], [b]) => (a === "") - (b === "") || compare(a, b));
      table.tBodies[0].append(...keyed.map(([, row]) => row));
      table.parentElement.scrollTop = 0;
    });
  });
})();
