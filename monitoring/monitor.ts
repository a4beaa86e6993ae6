import { hostname } from "node:os";
import { join } from "node:path";
import { messageOf } from "../base/errors.ts";
import { writeAtomically } from "../base/files.ts";
import type { Config } from "../configs/config.ts";
import type { Report, Validation } from "../ranking/report.ts";
import { generateToken, isLoopback, type Listener, localAddress, type TlsFiles } from "../runtime/network.ts";
import type { Baselines, GroupSample, Observer, RunStart, StepRecord } from "./events.ts";
import { History } from "./history.ts";
import { renderPage } from "./page.ts";
import { serveDashboard } from "./server.ts";
import { EventLog } from "./tensorboard.ts";
import { runView } from "./view/run.ts";
import type { View } from "./view/view.ts";

/** How long pages get to read the last view when the run ends. */
const DRAIN_MS = 1000;

type Access = { readonly token: string; readonly tls?: TlsFiles };

/**
 * A run's dashboard, Prometheus endpoint, event file and report.html. Each part fails alone, with a warning,
 * and none can stop the run.
 */
export class Monitor implements Observer, AsyncDisposable {
  readonly #history = new History();
  /** Warnings from before the run started. */
  readonly #earlyWarnings: string[] = [];
  readonly #warned = new Set<string>();
  #server?: Listener;
  #url?: string;
  #events?: EventLog;
  #run?: Omit<RunStart, "history" | "validations">;
  #report?: Report;
  #ended = false;

  /** @param earlier The address of an earlier launch's dashboard. It is taken again, so that an open page goes on. */
  static async open(config: Config, access: Access, earlier?: URL): Promise<Monitor> {
    const monitor = new Monitor();
    if (config.monitoring.dashboard) await monitor.#listen(config, access, earlier);
    return monitor;
  }

  /** The dashboard's address with its token, if it is served. */
  get url(): string | undefined {
    return this.#url;
  }

  async start({ history, validations, ...run }: RunStart): Promise<void> {
    for (const record of history) this.#history.stages[record.stage].addStep(record);
    for (const validation of validations) this.#history.stages[validation.stage].addValidation(validation);
    this.#run = run;
    for (const message of this.#earlyWarnings) this.#warn(message);
    if (!run.config.monitoring.tensorboard) return;
    try {
      this.#events = new EventLog(join(run.dir, "tensorboard"));
      await this.#events.begin({ history, validations });
    } catch (error) {
      this.#dropEvents(error);
    }
  }

  step(record: StepRecord): void {
    this.#history.stages[record.stage].addStep(record);
    this.#writeEvents((events) => events.step(record));
  }

  validation(validation: Validation): void {
    this.#history.stages[validation.stage].addValidation(validation);
    this.#writeEvents((events) => events.validation(validation));
  }

  baselines(rows: Baselines): void {
    this.#history.baselines = rows;
  }

  group(sample: GroupSample): void {
    this.#history.addGroup(sample);
  }

  notice(message: string): void {
    this.#history.addNotice(message);
  }

  async finish(report: Report): Promise<void> {
    this.#report = report;
    this.#writeEvents((events) => events.test(report));
    await this.#end();
  }

  /** A run that was stopped leaves its page too. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.#end();
    await this.#server?.[Symbol.asyncDispose]();
  }

  async #listen(
    { monitoring: { host, port }, cluster }: Config,
    access: Access,
    earlier?: URL,
  ): Promise<void> {
    const tls = isLoopback(host) ? undefined : access.tls;
    const viewToken = earlier?.searchParams.get("token") || generateToken();
    const metrics = async () =>
      this.#run && (await import("./prometheus.ts")).scrapeRun(this.#history, this.#run.status());
    const listen = (port: number): Promise<Listener> =>
      serveDashboard(
        { host, port, token: access.token, viewToken, tls, drainMs: DRAIN_MS },
        () => this.#view(),
        metrics,
      );
    try {
      const wanted = port || Number(earlier?.port ?? 0);
      this.#server = await listen(wanted).catch(async (error) => {
        const server = await listen(0);
        const which = port ? "monitoring.port" : "its earlier port";
        this.#warn(`the dashboard is on port ${server.port}, not on ${which} ${wanted}: ${messageOf(error)}`);
        return server;
      });
      const name = host === "0.0.0.0" || host === "::" ? cluster.advertise ?? hostname() : host;
      this.#url = `${tls ? "https" : "http"}://${localAddress(name, this.#server.port)}/?token=${viewToken}`;
    } catch (error) {
      this.#warn(
        `there is no dashboard: ${messageOf(error)}. Set monitoring.host to an address of this machine.`,
      );
    }
  }

  #view(): View | undefined {
    try {
      return this.#run &&
        runView({ run: this.#run, history: this.#history, report: this.#report, ended: this.#ended });
    } catch (error) {
      this.#warn(`the dashboard cannot be drawn: ${messageOf(error)}`);
    }
  }

  async #end(): Promise<void> {
    if (this.#ended || !this.#run) return;
    this.#ended = true;
    this.#closeEvents();
    const view = this.#view();
    if (!view) return;
    await writeAtomically(join(this.#run.dir, "report.html"), renderPage(view))
      .catch((error) => this.#warn(`report.html was not written: ${messageOf(error)}`));
  }

  #writeEvents(write: (events: EventLog) => void): void {
    try {
      if (this.#events) write(this.#events);
    } catch (error) {
      this.#dropEvents(error);
    }
  }

  #dropEvents(error: unknown): void {
    this.#closeEvents();
    this.#warn(`no more TensorBoard events are written: ${messageOf(error)}`);
  }

  #closeEvents(): void {
    const events = this.#events;
    this.#events = undefined;
    try {
      events?.[Symbol.dispose]();
    } catch (error) {
      this.#warn(`the last TensorBoard events may be lost: ${messageOf(error)}`);
    }
  }

  #warn(message: string): void {
    if (!this.#run) return void this.#earlyWarnings.push(message);
    if (!this.#warned.has(message)) this.#run.notice(`warning: ${message}`);
    this.#warned.add(message);
  }
}
