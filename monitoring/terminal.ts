import process from "node:process";
import { printable } from "../base/text.ts";
import type { Observer, RunStart } from "./events.ts";
import { modelText, progressLine, validationLine } from "./run_text.ts";

const REDRAW_MS = 100;
const LOG_MS = 5000;
const CLEAR_LINE = "\r\x1b[K";

/** Where progress goes. */
interface Screen {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

/** Shows progress: one line that keeps changing on a terminal, and elsewhere a plain line every few seconds. */
export function terminalObserver(screen: Screen = process.stderr): Observer {
  const live = screen.isTTY === true && process.env.TERM !== "dumb";
  const clear = live ? CLEAR_LINE : "";
  const print = (line: string): void => void screen.write(`${clear}${line}\n`);
  let run: RunStart;
  let shownAt = -Infinity;
  let timer: ReturnType<typeof setInterval> | undefined;

  const show = (onOwnLine: boolean): void => {
    const line = progressLine(run.status());
    shownAt = performance.now();
    if (onOwnLine) print(line);
    else screen.write(clear + line.slice(0, (screen.columns || 80) - 1));
  };
  const stop = (): void => {
    clearInterval(timer);
    screen.write(clear);
  };
  return {
    start(started) {
      run = started;
      introduction(started).forEach(print);
      // Encoding and the test take no steps, and may take hours.
      timer = live
        ? setInterval(() => show(false), REDRAW_MS)
        : setInterval(() => ["encode", "test"].includes(run.status().stage) && show(true), 6 * LOG_MS);
    },
    step(record) {
      const last = record.step === run.steps[record.stage];
      if (last || (!live && (record.step === 1 || performance.now() - shownAt >= LOG_MS))) show(true);
    },
    validation: (validation) => print(validationLine(validation)),
    notice: print,
    finish: stop,
    close: stop,
  };
}

function introduction({ dir, config, data, address, nats, dashboard, history }: RunStart): string[] {
  const { train, validation, test } = data.examples;
  const source = data.generated ? "a generated catalogue, not real data" : config.data.dir;
  const last = history.at(-1);
  return [
    `Run        ${dir}${last ? `, resumed after ${last.stage} step ${last.step}` : ""}`,
    `Data       ${source}: ${train} training, ${validation} validation and ${test} test examples`,
    ...(data.notes ?? []).map((note) => `           ${note}`),
    `Model      ${modelText(config)}`,
    `Cluster    rollout actors: ${config.rollout.actors}; gRPC ${address}; NATS ${nats.join(", ")}`,
    ...dashboard === undefined ? [] : [`Dashboard  ${dashboard}`],
  ].map(printable);
}
