// The page follows from the user's choice and the server's answers. Any change to either runs `update`.

import { headline, showAlerts } from "./alerts.js";
import { Channel } from "./channel.js";
import { connect } from "./connection.js";
import { choice, listen, looksAhead, settle, showControls, variableOf, windowOf } from "./controls.js";
import { byId, offer, write } from "./dom.js";
import { Picture } from "./picture.js";
import { Place } from "./place.js";
import { nearest } from "./sites.js";

const [about, layout, map, history] = Array.from({ length: 4 }, () => new Channel(update));
// Smoothing is dear, and the work for one place often serves the next.
const smoothing = new Channel(update, { delay: 300, patience: 15000 });
const picture = new Picture((site) => choose({ site }));
const place = new Place((site) => choose({ site }));
let streams = null;
let told = null;

function choose(changes) {
  Object.assign(choice, changes);
  update();
}

function openAlert({ variable, period, kind, region, sites }) {
  const { first, last, labels } = about.answer;
  const { lat, lon, x, y } = region.centre;
  const named = layout.answer.names?.indexOf(sites?.[0]) ?? -1;
  const near = layout.answer.kind === "list" ? choice.site : nearest(layout.answer, lon ?? x, lat ?? y);
  const site = named < 0 ? near : named;
  const at = first + labels.indexOf(period);
  choose({ variable, site, period: at === last ? null : at, view: kind === "outage" ? "field" : "anomaly" });
  byId("picture").scrollIntoView({ block: "nearest" });
}

/** Say aloud what has come since the last look. */
function announce(stream, { labels, first, last, alerts }) {
  if (told?.name === stream.name) {
    const regionalLast = (a, b) => (a.kind !== "station") - (b.kind !== "station");
    const fresh = alerts.filter(({ id }) => !told.alerts.has(id)).sort(regionalLast).slice(-3);
    const news = fresh.map((alert) => `New alert, ${headline(alert)}.`);
    if (last > told.last) news.push(`New field: ${labels[last - first]}.`);
    if (news.length) write("news", news.join(" "));
  }
  told = { name: stream.name, last, alerts: new Set(alerts.map(({ id }) => id)) };
}

/** The chosen stream stays chosen while it is away, as it is for a moment when a backup is restored. */
function chosenStream() {
  if (!streams) return null;
  choice.stream ??= (streams.find((each) => !each.error) ?? streams[0])?.name ?? null;
  if (choice.stream === null) return null;
  const found = streams.find(({ name }) => name === choice.stream);
  const stream = found ?? { name: choice.stream, error: "it is no longer in the server's folder" };
  const options = (found ? streams : [...streams, stream]).map(({ name }) => [name, name]);
  offer("stream", options, stream.name);
  return stream;
}

function update() {
  const stream = chosenStream();
  byId("empty").hidden = !streams || Boolean(stream);
  byId("board").hidden = !stream;
  // With the identity in each path, a store that is made anew under the same name shares no answer with the old.
  const path = (route, query) =>
    `streams/${encodeURIComponent(stream.name)}/${route}?${new URLSearchParams({ ...query, of: stream.identity })}`;
  const readable = Boolean(stream) && !stream.error;
  about.want(readable ? path("about") : null, stream?.generation);
  const facts = about.current;
  layout.want(facts ? path("layout") : null, facts?.sites);
  const sites = layout.current;
  const problem = stream?.error ?? [about, layout].find((each) => !each.waiting && each.error)?.error.message;
  write("stream-problem", problem ? `${stream.name} cannot be shown: ${problem}.` : "");
  byId("board").classList.toggle("bare", !sites);
  byId("opening").hidden = Boolean(sites || problem);
  if (!sites) return [map, history, smoothing].forEach((each) => each.want(null));

  settle(facts);
  const { variable, view, period, lead, site } = choice;
  const version = stream.generation;
  const when = looksAhead() ? { lead } : period === null ? {} : { period };
  const where = site === null ? null : { variable, site, ...windowOf(facts) };
  map.want(path("map", { variable, view, ...when }), version);
  history.want(where && path("history", where), version);
  smoothing.want(where && variableOf(facts).smoothed ? path("smoothing", where) : null, version);

  document.title = `${stream.name} · streamst`;
  showControls(facts);
  picture.show(facts, sites, map);
  place.show(facts, sites, { history, smoothing, reading: picture.reading(site), period: map.answer?.period });
  showAlerts(facts, openAlert);
  announce(stream, facts);
}

listen(choose);
connect((heard) => {
  if (JSON.stringify(heard) === JSON.stringify(streams)) return;
  const added = streams && heard?.filter(({ name }) => !streams.some((each) => each.name === name));
  if (added?.length) write("news", `New stream: ${added.map(({ name }) => name).join(", ")}.`);
  streams = heard;
  update();
});
