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
  // The link that had the focus is now hidden.
  showAddressed().querySelector("h2").focus({ preventScroll: true });
  scrollTo(0, 0);
});
addEventListener("click", (event) => {
  const heading = event.target.closest(".sortable thead th");
  if (heading) sortBy(heading);
});
