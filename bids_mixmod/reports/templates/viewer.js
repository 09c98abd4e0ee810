// The slice viewer. brainsprite draws the slices and takes the clicks. reports/viewer.py packs the maps.
(() => {
  const dialog = document.getElementById("viewer");
  if (!window.DecompressionStream || !dialog.showModal) return;
  const INACTIVE = 1, ACTIVE = 102, IN_NETWORK = 1, REMOVED = 2, NUDGE = 0.52, LARGEST = 2 ** 28, AXES = ["X", "Y", "Z"];
  const colours = JSON.parse(document.getElementById("colours").textContent);
  const sliders = [...dialog.querySelectorAll("input")];
  const choice = dialog.querySelector("select");
  const stages = new Map();
  let stage, map;

  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const apply = (rows, [x, y, z]) => rows.map(m => m[0] * x + m[1] * y + m[2] * z + m[3]);
  const written = (value, decimals) => (value + 0).toFixed(decimals).replace(/^-(?=.*[1-9])/, "−").replace("-", "");
  const pointAt = pixels => pixels.map((index, n) => stage.origin[n] + index * stage.pixel);

  async function inflate(text) {
    const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  // The values are those of the cells that any model finds active, each as a step from the last.
  async function unpack(packed, model) {
    const [bytes, marks, ...codes] = await Promise.all([packed.values, packed.marks[model], ...packed.codes].map(inflate));
    const count = bytes.length / 4, size = codes[0].length;
    const numbers = new Int32Array(size), negative = new Uint8Array(size);
    for (let cell = 0, next = 0, number = 0, tail = 0; cell < size; cell++) {
      if (!codes.some(own => own[cell] >= ACTIVE)) continue;
      const folded = [3, 2, 1, 0].reduce((sum, rank) => 256 * sum + bytes[rank * count + next], 0);
      number += Math.floor(folded / 4) * (folded & 2 ? -1 : 1);
      tail ^= folded & 1;
      numbers[cell] = number;
      negative[cell] = tail;
      next++;
    }
    const own = { codes: codes[model], peaks: packed.peaks[model], hasPosterior: packed.hasPosterior[model] };
    return { ...packed, ...own, marks, numbers, negative, unit: 10 ** -packed.decimals };
  }

  function cellAt(x, y, z) {
    let cell = 0;
    for (let axis = 2; axis >= 0; axis--) {
      const m = map.toCells[axis];
      const index = Math.floor(m[0] * x + m[1] * y + m[2] * z + m[3] + NUDGE);
      if (index < 0 || index >= map.shape[axis]) return -1;
      cell = cell * map.shape[axis] + index;
    }
    return cell;
  }

  function centreOf(cell) {
    const [nx, ny] = map.shape;
    return apply(map.toWorld, [cell % nx, Math.floor(cell / nx) % ny, Math.floor(cell / nx / ny)]);
  }

  // brainsprite keeps its listeners for good, so each scene gets one viewer, which is used again.
  async function stageOf(id) {
    if (!stages.has(id)) {
      const scene = JSON.parse(document.getElementById(id).textContent);
      const grey = make("img", { src: scene.sprite });
      await grey.decode();
      const sprite = make("canvas", { id: `${id}-sprite`, width: grey.width, height: grey.height, hidden: true });
      const canvas = make("canvas", { id: `${id}-canvas` });
      const box = make("div", { hidden: true });
      box.append(sprite, canvas);
      dialog.querySelector(".stages").append(box);
      stages.set(id, { ...scene, grey, sprite, canvas, box });
    }
    return stages.get(id);
  }

  function paintSprite() {
    const { sprite, grey, origin, pixel, shape: [nx, ny, nz] } = stage;
    const context = sprite.getContext("2d"), columns = sprite.width / ny;
    const overlay = new ImageData(sprite.width, sprite.height);
    for (let i = 0; i < nx; i++) for (let k = 0; k < nz; k++) for (let j = 0; j < ny; j++) {
      const cell = cellAt(origin[0] + i * pixel, origin[1] + j * pixel, origin[2] + k * pixel);
      if (cell < 0 || map.codes[cell] < ACTIVE) continue;
      const tail = map.negative[cell] ? "negative" : "positive";
      const [near, far] = map.spans[tail], ramp = colours[tail];
      const share = far === near ? 1 : (map.numbers[cell] * map.unit - near) / (far - near);
      const level = Math.max(0, Math.min(ramp.length - 1, Math.floor(share * ramp.length)));
      const row = Math.floor(i / columns) * nz + nz - 1 - k;
      overlay.data.set([...ramp[level], 255], 4 * (row * sprite.width + (i % columns) * ny + j));
    }
    context.putImageData(overlay, 0, 0);
    context.globalCompositeOperation = "destination-over";
    context.drawImage(grey, 0, 0);
  }

  // A line between each pixel of a slice that is in the guide's network and each neighbour that is not.
  function drawOutline({ context, numSlice, nbSlice }, right, up, [left, top, width, height]) {
    const isInside = (i, j) => {
      const pixel = { ...numSlice, [right]: i, [up]: j };
      return map.marks[cellAt(...pointAt(AXES.map(axis => pixel[axis])))] & IN_NETWORK;
    };
    const across = width / nbSlice[right], down = height / nbSlice[up];
    context.fillStyle = colours.outline;
    for (let i = 0; i < nbSlice[right]; i++) for (let j = 0; j < nbSlice[up]; j++) {
      const x = left + i * across, y = top + height - j * down, own = isInside(i, j);
      if (own !== isInside(i - 1, j)) context.fillRect(x - 1, y - down - 1, 2, down + 2);
      if (own !== isInside(i, j - 1)) context.fillRect(x - 1, y - 1, across + 2, 2);
    }
  }

  // brainsprite's own crosshair would hide the voxel that it points at.
  function drawMarks(brain) {
    const { context, numSlice, nbSlice, widthCanvas, heightCanvas } = brain;
    let left = 0;
    context.font = "13px system-ui, sans-serif";
    for (const [panel, right, up, sides] of [["X", "Y", "Z", "PA"], ["Y", "X", "Z", "LR"], ["Z", "X", "Y", "LR"]]) {
      const width = widthCanvas[panel], height = heightCanvas[panel];
      const top = (heightCanvas.max - height) / 2;
      if (map.marks.length) drawOutline(brain, right, up, [left, top, width, height]);
      const x = left + Math.round(width * (numSlice[right] + 0.5) / nbSlice[right]);
      const y = Math.round(top + height * (1 - (numSlice[up] + 0.5) / nbSlice[up]));
      for (const [colour, rim] of [["#000", 1], ["#fff", 0]]) for (const start of [-22, 6]) {
        context.fillStyle = colour;
        context.fillRect(x + start - rim, y - 1 - rim, 16 + 2 * rim, 2 + 2 * rim);
        context.fillRect(x - 1 - rim, y + start - rim, 2 + 2 * rim, 16 + 2 * rim);
      }
      context.fillStyle = "#eee";
      if (map.oriented) [left + 4, left + width - 14].forEach((at, n) => context.fillText(sides[n], at, 14));
      left += width;
    }
  }

  function startViewer() {
    const [X, Y, Z] = stage.shape;
    const onclick = () => fromPixels(AXES.map(axis => stage.brain.numSlice[axis]));
    const options = { canvas: stage.canvas.id, sprite: stage.sprite.id, nbSlice: { X, Y, Z } };
    const brain = brainsprite({ ...options, showLR: false, onclick });
    const drawSlices = brain.drawAll;
    brain.drawAll = () => { drawSlices(); drawMarks(brain); };
    // brainsprite's own drag ends only if the button is released over the slices.
    stage.box.addEventListener("mousedown", event => event.stopPropagation(), { capture: true });
    stage.canvas.addEventListener("mousemove", event => event.buttons === 1 && brain.clickBrain(event));
    return brain;
  }

  function valueText(value) {
    const plain = map.decimals >= 0 && map.decimals < 8;
    return plain ? written(value, map.decimals) : value.toPrecision(3).replace(/^-/, "−");
  }

  function posteriorText(code) {
    const percent = code - (code < ACTIVE ? INACTIVE : ACTIVE);
    const posterior = percent === 100 ? "over 0.99" : percent || code >= ACTIVE ? (percent / 100).toFixed(2) : "under 0.1";
    return map.hasPosterior ? `, posterior ${posterior}` : "";
  }

  function reading(cell) {
    const code = map.codes[cell], number = map.numbers[cell];
    if (!code) return map.lacksCortex ? "outside the fitted subcortex" : "not fitted";
    if (code >= ACTIVE) return `value ${Math.abs(number) >= LARGEST ? "beyond " : ""}${valueText(number * map.unit)}${posteriorText(code)}`;
    return `${map.marks[cell] & REMOVED ? "removed, since its cluster is too small" : "not active"}${posteriorText(code)}`;
  }

  function show(pixels, place, text) {
    AXES.forEach((axis, n) => { stage.brain.numSlice[axis] = sliders[n].value = pixels[n]; });
    stage.brain.drawAll();
    const coordinates = place.map((value, n) => `${"xyz"[n]} = ${written(value, 1).replace(/\.0$/, "")}`);
    dialog.querySelector("output").textContent = `${coordinates.join(", ")}: ${text}`;
  }

  function fromPixels(pixels) {
    const point = pointAt(pixels), cell = cellAt(...point);
    choice.value = "";
    show(pixels, cell < 0 ? point : map.moved[cell] ?? centreOf(cell), reading(cell));
  }

  // A listed peak reads as in its table, which has it from before any resampling.
  function jump(coordinates) {
    const { value, centre, inImage, code } = map.peaks[coordinates];
    const nearest = (at, n) => Math.max(0, Math.min(stage.shape[n] - 1, Math.round((at - stage.origin[n]) / stage.pixel)));
    const resampled = Math.abs(inImage - value) < map.unit / 2 ? "" : `, or ${valueText(inImage)} after resampling`;
    choice.value = coordinates;
    show(centreOf(cellAt(...centre)).map(nearest), coordinates.split(" ").map(Number), `value ${valueText(value)}${resampled}${posteriorText(code)}`);
  }

  async function open(article, panel, peak) {
    const packed = JSON.parse(article.querySelector("script").textContent);
    [stage, map] = await Promise.all([stageOf(packed.scene), unpack(packed, panel.dataset.model)]);
    const titles = [article.querySelector("h3"), panel.querySelector("h4")];
    dialog.querySelector("h3 span").textContent = titles.map(title => title.firstChild.textContent.trim()).join(", ");
    dialog.querySelector("h3 small").textContent = article.dataset.input;
    dialog.querySelector(".legend").replaceChildren(panel.querySelector(".scale").cloneNode(true));
    dialog.querySelector(".limits").textContent = [
      map.lacksCortex && "The viewer shows only the subcortex. The cortex is in the pictures of the surfaces.",
      map.stride > 1 && `To keep the page small, it shows one voxel in ${map.stride} along each axis, and the listed peaks.`,
    ].filter(Boolean).join(" ");
    const peaks = [...panel.querySelectorAll("[data-peak]")];
    const describe = row => [...row.cells].filter((cell, n) => n === 0 || n === 2 || cell.matches(".wraps")).map(cell => cell.textContent).join(" · ");
    choice.replaceChildren(new Option("", ""), ...peaks.map(cell => new Option(describe(cell.parentElement), cell.dataset.peak)));
    choice.parentElement.hidden = !peaks.length;
    sliders.forEach((slider, n) => { slider.max = stage.shape[n] - 1; });
    stages.forEach(other => { other.box.hidden = other !== stage; });
    paintSprite();
    if (!dialog.open) dialog.showModal();
    stage.brain ??= startViewer();
    stage.brain.init();
    peak ??= peaks[0];
    if (!peak) return fromPixels(stage.shape.map(size => size >> 1));
    jump(peak.dataset.peak);
  }

  sliders.forEach(slider => slider.addEventListener("input", () => fromPixels(sliders.map(own => +own.value))));
  choice.addEventListener("change", () => choice.value && jump(choice.value));
  addEventListener("resize", () => { if (dialog.open) { stage.brain.init(); stage.brain.drawAll(); } });
  for (const data of document.querySelectorAll("article > script")) {
    for (const panel of data.parentElement.querySelectorAll("[data-model]")) {
      const button = (text, peak) => make("button", { textContent: text, onclick: () => open(data.parentElement, panel, peak) });
      panel.querySelector(".brain").append(button("Open the viewer"));
      for (const peak of panel.querySelectorAll("[data-peak]")) peak.replaceChildren(button(peak.textContent, peak));
    }
  }
})();
