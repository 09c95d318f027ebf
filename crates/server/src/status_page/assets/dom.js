// Builds elements. Strings always become text nodes, so that nothing from the server is ever read as markup.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function svgElement(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Leaves unchanged text alone, so that it stays selected. */
export function setText(selector, text) {
  const node = document.querySelector(selector);
  if (node.textContent !== text) node.textContent = text;
}

/**
 * Runs `draw`, which changes `part` of the page, unless the reader has selected text there and would lose it.
 * The style sheet marks a part that is held back in this way.
 */
export function drawUnlessSelected(part, draw) {
  const selection = getSelection();
  const isHeld = selection.toString() !== "" && selection.getRangeAt(0).intersectsNode(part);
  part.classList.toggle("held", isHeld);
  if (!isHeld) draw();
}

/** Fills a bar to a share from 0 to 1. */
export function fillBar(bar, share) {
  bar.firstElementChild.style.width = `${100 * Math.min(share || 0, 1)}%`;
}

export function bar(share, tone) {
  const node = element("div", `bar ${tone}`, element("div", ""));
  fillBar(node, share);
  return node;
}
