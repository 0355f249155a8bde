// Draws every chart from the data on its element.

for (const node of /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("[data-chart]"))) {
  const data = JSON.parse(node.dataset.chart ?? "");
  if (node.classList.contains("timeline")) new Timeline(node, data);
  else startPlot(node, data);
}
