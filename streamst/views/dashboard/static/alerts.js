// A stream's alerts, the latest first. Those of single stations have a list of their own, since they may be many.

import { byId, element, reconcile, write } from "./dom.js";

const MOST = 200;

function fault({ cause, size, units }) {
  const amount = (value) => (units && units !== "1" ? `${value} ${units}` : `${value}`);
  const error = size ? `${amount(Number(Math.abs(size).toPrecision(3)))} too ${size > 0 ? "high" : "low"}` : "far off";
  const what = {
    step: `reads ${error}`,
    drift: `has drifted, and reads ${error}`,
    stuck: `is stuck at ${amount(size)}`,
    blocked: "stays at zero, as if blocked",
    silent: "has fallen silent",
    unit: `seems to be in another unit, and reads ${error}`,
  };
  return what[cause] ?? cause;
}

export function headline(alert) {
  const { period, variable, kind, sign, size, region } = alert;
  if (kind === "station") return `${period}: ${variable} at ${region.name} ${fault(alert)}`;
  const what = {
    shift: `${sign > 0 ? "rose" : "fell"} by ${Math.abs(size).toFixed(1)} sd`,
    variance: `varies ${size.toPrecision(2)} times as much`,
    outage: `lost ${Math.round(100 * size)}% of its sites`,
  };
  return `${period}: ${variable} ${what[kind] ?? kind}`;
}

export function showAlerts({ alerts, unfinished }, open) {
  const stations = alerts.filter(({ kind }) => kind === "station");
  const regional = alerts.filter(({ kind }) => kind !== "station");
  showList("alerts", regional, open, stations.length ? "No regional ones so far." : "None so far.");
  showList("station-alerts", stations, open, "");
  if (unfinished) write("alerts-note", `Not complete: ${unfinished}.`);
  byId("faults").hidden = !stations.length;
}

function showList(id, alerts, open, none) {
  const list = byId(id);
  const focused = list.contains(document.activeElement);
  const line = (alert) => {
    const where = alert.kind === "station" ? "" : `; ${alert.region.name}`;
    const words = [element("strong", {}, headline(alert)), ` Since ${alert.onset}${where}`];
    return element("li", {}, element("button", { onclick: () => open(alert) }, ...words));
  };
  reconcile(list, alerts.slice(-MOST).reverse(), (alert) => JSON.stringify(alert), line);
  // A revision can withdraw the alert that had the focus.
  if (focused && !list.contains(document.activeElement)) byId("alerts-title").focus();
  const count = alerts.length > MOST ? `The latest ${MOST} of ${alerts.length}` : `${alerts.length} so far`;
  write(`${id}-note`, alerts.length ? `${count}. Choose one to see it on the map.` : none);
}
