// Builds elements, and brings the page up to date in place. A string only ever becomes a text node.

const SVG = "http://www.w3.org/2000/svg";

// Control characters, those that turn the direction of the text around them, and those of no width.
// The last are left alone after a character outside ASCII, since emoji and some scripts need them.
const UNSEEN = /[\p{Cc}\p{Bidi_Control}]|(?<!\P{ASCII})\p{Default_Ignorable_Code_Point}/gu;
const spellOut = (character) => `\\u{${character.codePointAt(0).toString(16)}}`;

export const byId = (id) => document.getElementById(id);

// html("td.number", { title: "…" }, "text", child, [more]). The attributes are optional.
export const html = (name, ...rest) => build((tag) => document.createElement(tag), name, rest);
export const svg = (name, ...rest) => build((tag) => document.createElementNS(SVG, tag), name, rest);

function build(create, name, children) {
  const [tag, ...classes] = name.split(".");
  const element = create(tag);
  if (classes.length > 0) element.classList.add(...classes);

  if (children[0]?.constructor === Object) {
    for (const [key, value] of Object.entries(children.shift())) element.setAttribute(key, value);
  }
  element.append(...nodes(children));
  return element;
}

// Leaves out null, false and "", so that a child can be conditional.
function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child || child === 0)
    .map((child) => (child instanceof Node ? child : new Text(`${child}`.replace(UNSEEN, spellOut))));
}

// Gives `parent` these children, and touches only what differs. So focus, selected text, scrolling
// and open rows all stay. A row is known by its `data-key`, and any other node by its place.
export function show(parent, ...children) {
  const old = keyed(parent.childNodes);
  const fresh = keyed(nodes(children));
  for (const [key, node] of old) {
    if (!fresh.has(key)) node.remove();
  }

  let next = parent.firstChild;
  for (const [key, model] of fresh) {
    const node = old.has(key) ? update(old.get(key), model) : model;
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function keyed(list) {
  const map = new Map();
  for (const node of list) {
    const key = `${node.nodeName} ${node.dataset?.key ?? map.size}`;
    map.set(map.has(key) ? `${key} ${map.size}` : key, node);
  }
  return map;
}

function update(node, model) {
  if (node instanceof Text) {
    if (node.data !== model.data) node.data = model.data;
    return node;
  }

  for (const name of node.getAttributeNames()) {
    if (name !== "open" && !model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  show(node, [...model.childNodes]);
  return node;
}
