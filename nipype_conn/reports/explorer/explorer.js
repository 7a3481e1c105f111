// The controls, and the requests to the tracker. Names are only ever set as text.

import { View, heat, transformed } from "./view.js";

const element = (id) => document.getElementById(id);
const state = { scan: null, map: null, cursor: [0, 0, 0] };
const views = ["sagittal", "coronal", "axial"].map(
  (id, axis) => new View(element(id), axis, state, { onSeed: seedVoxel, onMove: draw }),
);
let wanted = null;
let working = false;

function say(text, refused = false) {
  element("status").textContent = text;
  element("status").classList.toggle("refused", refused);
}

// One request at a time; of those that arrive meanwhile, only the last is made.
async function inTurn(task) {
  wanted = task;
  if (working) return;
  working = true;
  document.body.ariaBusy = "true";
  while (wanted) {
    const next = wanted;
    wanted = null;
    await next().catch((error) => say(error.message, true));
  }
  working = false;
  document.body.ariaBusy = "false";
}

async function ask(address) {
  const response = await fetch(address).catch(() => {
    throw new Error("The explorer has stopped; start nipype-conn-explore again.");
  });
  if (!response.ok) throw new Error(await response.text());
  const bytes = new Uint8Array(await response.arrayBuffer());
  const end = bytes.indexOf(10);
  return [JSON.parse(new TextDecoder().decode(bytes.subarray(0, end))), bytes.subarray(end + 1)];
}

function draw() {
  if (!state.scan) return;
  const decades = element("floor").valueAsNumber;
  state.floor = 255 * (1 - decades / state.scan.decades);
  state.project = element("project").checked;
  element("lowest").textContent = (10 ** -decades).toExponential(0);
  views.forEach((view) => view.draw());
}

function clearMap() {
  state.map = null;
  element("save").hidden = true;
  element("strongest").replaceChildren();
}

async function openResult() {
  const result = element("result").value;
  say(`Loading ${result}…`);
  clearMap();
  state.scan = null;
  views.forEach(({ canvas }) => canvas.getContext("2d").reset());
  const [scan, bytes] = await ask(`scan?${new URLSearchParams({ result })}`);
  Object.assign(state, {
    result,
    scan,
    background: bytes.subarray(0, bytes.length / 2),
    mask: bytes.subarray(bytes.length / 2),
    cursor: scan.shape.map((size) => size >> 1),
  });
  const options = scan.regions.map((name, row) =>
    Object.assign(new Option(name, row), { disabled: !scan.present[row] }));
  element("region").replaceChildren(new Option("choose…", ""), ...options);
  element("point").value = "";
  draw();
  say("Click in the white matter, or choose a region.");
}

function seed(place, label) {
  if (!state.scan) return;
  const started = performance.now();
  inTurn(async () => {
    const query = new URLSearchParams({ result: state.result, ...place });
    clearMap();
    element("region").value = place.region ?? "";
    element("point").value = place.point ?? "";
    const [found, map] = await ask(`seed?${query}`).catch((error) => [{ refusal: error.message }]);
    if (found.refusal) {
      draw();
      throw new Error(`No map: ${found.refusal}.`);
    }
    state.map = map;
    state.cursor = place.point ? voxelOf(place.point) ?? found.peak : found.peak;
    draw();
    listRegions(found.strongest);
    const name = label.replaceAll("-", place.point ? "m" : "").replaceAll(", ", "x").replaceAll(".", "p");
    Object.assign(element("save"), {
      hidden: false,
      href: `map.nii.gz?${query}`,
      download: `${state.result}_seed-${name.replace(/[^A-Za-z0-9]/g, "")}_meas-visits_desc-markov_dwimap.nii.gz`,
    });
    await new Promise(requestAnimationFrame);
    const [tracking, all] = [1000 * found.seconds, performance.now() - started].map(Math.round);
    say(`Seed ${label}: propagated in ${tracking} ms, shown after ${all} ms.`);
  });
}

function voxelOf(text) {
  const voxel = transformed(state.scan.toVoxel, text.split(/[\s,]+/).map(Number)).map(Math.round);
  return voxel.every(Number.isFinite) ? voxel : null;
}

function seedVoxel(voxel) {
  state.cursor = voxel;
  const point = transformed(state.scan.toWorld, voxel).map((mm) => +mm.toFixed(2)).join(", ");
  seed({ point }, point);
}

function seedRegion(row) {
  seed({ region: row }, state.scan.regions[row]);
}

function listRegions(strongest) {
  for (const [row, visits] of strongest) {
    const line = element("strongest").insertRow();
    const button = line.insertCell().appendChild(document.createElement("button"));
    Object.assign(button, { textContent: state.scan.regions[row], onclick: () => seedRegion(row) });
    line.insertCell().textContent = visits < 0.001 ? visits.toExponential(2) : visits.toPrecision(3);
  }
}

const scale = element("scale").getContext("2d");
for (let x = 0; x < 256; x++) {
  scale.fillStyle = `rgb(${heat(x / 255).join(" ")})`;
  scale.fillRect(x, 0, 1, 1);
}
element("result").onchange = () => inTurn(openResult);
element("region").onchange = ({ target }) => target.value && seedRegion(Number(target.value));
element("project").onchange = element("floor").oninput = draw;
element("go").onsubmit = (event) => {
  event.preventDefault();
  const point = element("point").value.trim();
  seed({ point }, point);
};
inTurn(async () => {
  const [{ names }] = await ask("results");
  element("result").replaceChildren(...names.map((name) => new Option(name)));
  await openResult();
});
