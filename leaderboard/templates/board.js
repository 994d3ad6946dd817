// Without scripts, every view is shown, and the links jump to them.
document.documentElement.classList.add("one-view");

// The address names a view, or an agent within a scenario's view.
function showAddressed() {
  const target = document.getElementById(location.hash.slice(1));
  const view = target?.closest(".view") ?? document.querySelector(".view.opening");
  const agent = target?.closest(".agent-detail") ?? view.querySelector(".agent-detail");
  for (const old of document.querySelectorAll(".selected")) old.classList.remove("selected");
  view.classList.add("selected");
  if (agent) {
    const parts = view.querySelectorAll(`[data-agent="${agent.id}"]`);
    for (const part of [agent, ...parts]) part.classList.add("selected");
  }
  return view;
}

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = [...table.tBodies[0].rows].sort((first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
    if (!("value" in a.dataset)) return sign * a.textContent.localeCompare(b.textContent);
    const [x, y] = [a.dataset.value, b.dataset.value];
    // Empty cells stay last in both directions.
    return (x === "") - (y === "") || sign * (x - y);
  });
  table.tBodies[0].append(...rows);
}

addEventListener("DOMContentLoaded", showAddressed);
addEventListener("hashchange", () => {
  const before = document.querySelector(".view.selected");
  const view = showAddressed();
  const agent = view === before && view.querySelector(".agent-detail.selected");
  // The link that had the focus may now be hidden. In a matrix, return to the last cell.
  (agent || view.lastCell || view.querySelector("h2")).focus({ preventScroll: true });
  if (agent) scrollBy(0, Math.max(0, agent.getBoundingClientRect().top - innerHeight / 2));
  else scrollTo(0, 0);
  view.lastCell?.scrollIntoView({ block: "nearest", inline: "nearest" });
  view.lastCell = null;
});
addEventListener("click", (event) => {
  const heading = event.target.closest(".sortable thead th");
  if (heading) sortBy(heading);
  const cell = event.target.closest(".matrix td a");
  if (cell) cell.closest(".view").lastCell = cell;
});
