// Makes elements. Their content goes in as text, never as markup.

export function html (tag, className, ...content) {
  const element = Object.assign(document.createElement(tag), { className })
  element.append(...content)
  return element
}

export function svg (tag, attributes, ...content) {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag)
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value))
  element.append(...content)
  return element
}
