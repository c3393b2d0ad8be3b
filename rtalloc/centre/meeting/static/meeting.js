"use strict";
// The pages work without this. It keeps them up to date, and saves some typing.
const address = new URL(location);
address.searchParams.delete("token");
history.replaceState(null, "", address);

function fillNames() {
  for (const field of document.querySelectorAll("[name=by]")) field.value ||= sessionStorage.getItem("by") ?? "";
}

// Whoever signs sees every concern.
function unfoldConcerns() {
  if (location.pathname !== "/sign") return;
  for (const details of document.querySelectorAll("details")) details.open = true;
}

// Without case, accents, spaces or marks, so that "p 004" finds P-004.
function squeezed(text) {
  return text.normalize("NFKD").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
}

// A row is found by a cell that holds all the words, such as "head and neck", or by cells that hold one each.
function isFound(row, wanted) {
  const cells = [...row.cells].map((cell) => squeezed(cell.textContent));
  const holds = (text) => cells.some((cell) => cell.includes(squeezed(text)));
  const words = wanted.split(/\s+/).filter((word) => word.toLowerCase() !== "and");
  return holds(wanted) || (words.every((word) => word.length !== 1 || !squeezed(word)) && words.every(holds));
}

function filterRows() {
  const wanted = document.querySelector("#find")?.value;
  if (wanted === undefined) return;
  const rows = [...document.querySelectorAll(".whole tbody tr")];
  for (const row of rows) row.hidden = !isFound(row, wanted);
  document.querySelector("#none-found").hidden = rows.some((row) => !row.hidden);
}

function prepare() {
  fillNames();
  unfoldConcerns();
  filterRows();
}

async function parsed(response) {
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

// Put the newer answer in place, and keep the forms as they are being filled in.
async function refresh() {
  const page = await parsed(await fetch(location.href));
  const fresh = page.querySelector("main");
  const shown = document.querySelector("main");
  if (shown.dataset.stamp && fresh.dataset.stamp !== shown.dataset.stamp) return;
  const forms = shown.querySelectorAll("form[data-keep]");
  const unfolded = [...shown.querySelectorAll(".amendment")].map((details) => details.open);
  const focused = document.activeElement;
  const focusedLink = focused.closest("main a")?.getAttribute("href");
  shown.replaceWith(fresh);
  for (const form of forms) fresh.querySelector(`form[data-keep=${form.dataset.keep}]`)?.replaceWith(form);
  fresh.querySelectorAll(".amendment").forEach((details, place) => (details.open = unfolded[place]));
  const toFocus = focusedLink ? fresh.querySelector(`a[href="${CSS.escape(focusedLink)}"]`) : focused;
  toFocus?.focus({ preventScroll: true });
  prepare();
}

async function watch() {
  const { stamp, version, status } = document.querySelector("main").dataset;
  let notice = "";
  try {
    const now = await (await fetch(status)).json();
    if (now.stamp !== stamp) notice = "changed";
    else if (now.version !== version) await refresh();
    else for (const line of document.querySelectorAll(".activity")) line.textContent = now.activity;
  } catch {
    notice = "gone";
  }
  for (const banner of document.querySelectorAll(".outside")) banner.hidden = banner.id !== notice;
  setTimeout(watch, document.querySelector("progress") ? 300 : 2000);
}

// A refusal is shown beside the form, so that nothing has to be ticked or typed again.
async function record(form, button) {
  const refusal = form.querySelector(".refusal");
  const body = new FormData(form);
  sessionStorage.setItem("by", body.get("by"));
  refusal.textContent = "";
  button.disabled = true;
  try {
    const response = await fetch(form.action, { method: "POST", body });
    if (response.ok) return location.assign(response.url);
    const page = await parsed(response);
    refusal.textContent = (page.querySelector("main .warning") ?? page.body).textContent;
  } catch {
    refusal.textContent = "The server did not answer. See in the log whether this was recorded.";
  }
  button.disabled = false;
  button.focus();
}

// The same for a question. The server keeps the what-if that this starts, so asking twice solves once.
async function ask(form) {
  const address = `${form.action}?${new URLSearchParams(new FormData(form))}`;
  form.querySelector(".refusal")?.remove();
  const response = await fetch(address, { redirect: "manual" }).catch(() => null);
  if (response?.status !== 400) return location.assign(address);
  const refusal = (await parsed(response)).querySelector("main .warning");
  refusal.classList.add("refusal");
  form.querySelector("fieldset").append(refusal);
}

document.addEventListener("submit", (event) => {
  const { by, find } = event.target.elements;
  const isQuestion = event.target.matches(".questions form, aside form");
  if (by || find || isQuestion) event.preventDefault();
  if (isQuestion) ask(event.target);
  if (by) record(event.target, event.submitter);
  if (find) document.querySelector(".whole tr:not([hidden]) a")?.click();
});

document.addEventListener("input", filterRows);

document.addEventListener("change", ({ target }) => {
  if (target.name === "endpoints_off") {
    target.form.noValidate = target.value !== ""; // the server knows which inputs are then still needed
  } else if (target.matches(".tick-all")) {
    for (const box of target.form.querySelectorAll(".expected")) box.checked = target.checked;
  } else if (target.matches(".due select, .due [type=number]")) {
    target.closest("tr").querySelector("[name=tick]").checked = true;
  }
});

prepare();
if (document.querySelector("main").dataset.status) setTimeout(watch, 300);
