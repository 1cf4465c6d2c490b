"use strict";
const PAGE = 20;
const byId = (id) => document.getElementById(id);
const groups = JSON.parse(byId("data").textContent);
const KINDS = {
  "": () => true,
  mixed: (response, group) => group.responses.some((other) => other.reward !== response.reward),
  right: (response) => response.right === true,
  wrong: (response) => response.right === false,
  truncated: (response) => response.truncated,
};
let matching = [];
let shown = 0;

// The only way that text gets into the page, so that nothing a model wrote is ever read as markup.
function add(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  element.className = className;
  return element;
}

const number = (value) => (typeof value === "number" ? String(Number(value.toFixed(3))) : "–");

function draw(group) {
  const box = add(byId("groups"), "div", "", "group");
  const facts = [group.run, `iteration ${group.iteration}`, `group ${group.group}`, group.source_row];
  add(box, "div", facts.filter(Boolean).join(" · "), "note");
  for (const thumbnail of group.thumbnails.filter((each) => String(each).startsWith("data:image/jpeg;"))) {
    Object.assign(add(box, "img", "", "picture"), { src: thumbnail, alt: "the problem's picture" });
  }
  add(box, "div", group.prompt, "text prompt");
  const table = add(box, "table");
  const head = add(table, "tr");
  for (const title of ["reward", "advantage", "tokens", "answer", "response"]) add(head, "th", title);
  for (const response of group.responses) {
    const row = add(table, "tr", "", response.advantage > 0 ? "better" : response.advantage < 0 ? "worse" : "");
    const length = response.length + (response.truncated ? ", cut off" : "");
    for (const text of [number(response.reward), number(response.advantage), length, response.answer ?? "–"]) {
      add(add(row, "td"), "div", text, "text");
    }
    const cell = add(row, "td");
    drawTurns(cell, response.dialogue ?? [response]);
    if (response.agent_error) drawMessages(cell, [{ role: "the agent failed", content: response.agent_error }]);
  }
}

function drawTurns(cell, turns) {
  for (const turn of turns) {
    if (turn.context) {
      const context = add(cell, "details");
      add(context, "summary", "new context", "note");
      drawMessages(context, turn.context);
    }
    add(cell, "div", turn.response, "text");
    drawMessages(cell, turn.observation ?? []);
  }
}

function drawMessages(parent, messages) {
  for (const message of messages) add(parent, "div", `${message.role}: ${message.content}`, "text observation");
}

function showMore() {
  matching.slice(shown, (shown += PAGE)).forEach(draw);
  byId("more").hidden = shown >= matching.length;
}

function filter() {
  const wanted = byId("search").value.toLowerCase();
  const contains = (text) => String(text).toLowerCase().includes(wanted);
  const isKind = KINDS[byId("kind").value];
  const keeps = (group) => (response) => isKind(response, group) && (contains(group.prompt) || contains(response.response));
  matching = groups
    .filter((group) => ["run", "iteration"].every((key) => ["", String(group[key])].includes(byId(key).value)))
    .map((group) => ({ ...group, responses: group.responses.filter(keeps(group)) }))
    .filter((group) => group.responses.length);
  byId("count").textContent = `${matching.length} of ${groups.length} groups`;
  byId("groups").replaceChildren();
  shown = 0;
  showMore();
}

for (const key of ["run", "iteration"]) {
  const values = [...new Set(groups.map((group) => group[key]))];
  if (key === "iteration") values.sort((a, b) => a - b);
  for (const value of values) add(byId(key), "option", value).value = value;
}
byId("filters").addEventListener("input", filter);
byId("more").addEventListener("click", showMore);
filter();
