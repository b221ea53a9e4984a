// Small changes to the page. Whatever the service says is set as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** Selected text stays as it is, so that it can be copied, and is marked once it is out of date. */
export function setText(node, text) {
  const differs = node.textContent !== text;
  const held = differs && !getSelection().isCollapsed && getSelection().containsNode(node, true);
  node.toggleAttribute("data-held", held);
  if (differs && !held) node.textContent = text;
}

/** Gives `parent` a child for each item. Children are reused, since replacing them would end a selection. */
export function fill(parent, items, make, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(make());
  items.forEach((item, n) => update(parent.children[n], item));
}
