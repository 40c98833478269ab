// Builds the page. Strings only ever become text nodes and attribute values.

/** @typedef {Node | string} Child */

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @template {Element} Made
 * @param {Made} made @param {Record<string, string | number>} attributes @param {Child[]} children
 */
function fill(made, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * @template {keyof HTMLElementTagNameMap} Name
 * @param {Name} name @param {Record<string, string | number>} attributes @param {Child[]} children
 */
export const element = (name, attributes = {}, ...children) =>
  fill(document.createElement(name), attributes, children);

/** @param {string} name @param {Record<string, string | number>} attributes @param {Child[]} children */
export const shape = (name, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

/** @param {number} share From 0 to 1. */
export const bar = (share) => element("progress", { max: 1, value: share, "aria-hidden": "true" });

/** A term and its description, for a `dl`. @param {string} term @param {Child[]} description */
export const fact = (term, ...description) => [element("dt", {}, term), element("dd", {}, ...description)];

/** Shows a message, or hides its place when it is empty. @param {HTMLElement} place @param {string} message */
export function say(place, message) {
  place.hidden = message === "";
  // Screen readers repeat an alert whenever it is written.
  if (place.textContent !== message) place.textContent = message;
}

/**
 * Gives `parent` these children, changing only what differs, so that selected text stays selected. The
 * keyboard's focus follows the element with the same `data-row`.
 * @param {Element} parent @param {Node[]} children
 */
export function show(parent, children) {
  const focused = parent.contains(document.activeElement) && document.activeElement?.getAttribute("data-row");
  patch(parent, children);
  if (!focused) return;
  const same = [...parent.querySelectorAll("button")].find((button) => button.dataset.row === focused);
  same?.focus({ preventScroll: true });
}

/** @param {Element} parent @param {Node[]} children */
function patch(parent, children) {
  const present = [...parent.childNodes];
  present.slice(children.length).forEach((surplus) => surplus.remove());
  children.forEach((wanted, index) => {
    const old = present.at(index);
    if (!old) {
      parent.append(wanted);
    } else if (old instanceof Element && wanted instanceof Element && old.tagName === wanted.tagName) {
      old.getAttributeNames().forEach((name) => wanted.hasAttribute(name) || old.removeAttribute(name));
      for (const { name, value } of wanted.attributes) old.setAttribute(name, value);
      patch(old, [...wanted.childNodes]);
    } else if (!old.isEqualNode(wanted)) {
      old.replaceWith(wanted);
    }
  });
}
