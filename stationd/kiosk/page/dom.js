// Changes the page. All text goes in as text, and only if it is new, or a screen reader would repeat it.

import { tell } from "./text.js";

export const $ = (id) => document.getElementById(id);
export const make = (tag, textContent, more) => Object.assign(document.createElement(tag), { textContent }, more);

export function put(id, text) {
  if ($(id).textContent !== String(text)) $(id).textContent = text;
}

export function putSentences(id, sentences) {
  const texts = sentences.map(tell), box = $(id);
  while (box.children.length > texts.length) box.lastChild.remove();
  texts.forEach((text, index) => {
    const line = box.children[index] ?? box.appendChild(make("p"));
    if (line.textContent !== text) line.textContent = text;
  });
}
