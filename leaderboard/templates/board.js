for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const rows = [...table.tBodies[0].rows].sort((first, second) => {
        const [a, b] = [first.cells[column], second.cells[column]];
        if (!("value" in a.dataset)) return sign * a.textContent.localeCompare(b.textContent);
        const [x, y] = [a.dataset.value, b.dataset.value];
        // Empty cells stay last in both directions.
        return (x === "") - (y === "") || sign * (x - y);
      });
      table.tBodies[0].append(...rows);
    });
  });
}
