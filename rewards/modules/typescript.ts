import { pathToFileURL } from "node:url";
import { InputError, messageOf } from "../../base/errors.ts";
import type { Phase } from "../../ranking/names.ts";
import type { Responder } from "../reward.ts";
import { type Description, earnedFrom, type ModuleRequest } from "./messages.ts";

type Exported = (...args: unknown[]) => unknown;

/** Calls a TypeScript or JavaScript module. */
export class TypeScriptModule implements Responder<ModuleRequest, unknown> {
  #functions: Partial<Record<Phase | "advantages", Exported>> = {};
  #heuristics: readonly Exported[] = [];

  constructor(private readonly path: string) {}

  async start(): Promise<void> {
    const module = await import(pathToFileURL(this.path).href).catch((error: unknown) => {
      throw new InputError(`reward.module: cannot load ${this.path}: ${messageOf(error)}`);
    });
    const { slate, rank, advantages, heuristics } = { ...module.default, ...module };
    const isFunction = (value: unknown): boolean => typeof value === "function";
    const exported = Object.entries({ slate, rank, advantages }).filter(([, value]) => value !== undefined);
    if (exported.length === 0 || !exported.every(([, value]) => isFunction(value))) {
      throw new InputError(
        `reward.module: ${this.path} must export a function named "slate", "rank" or "advantages".`,
      );
    }
    this.#functions = Object.fromEntries(exported);
    if (Array.isArray(heuristics) && heuristics.every(isFunction)) this.#heuristics = heuristics;
  }

  async respond(request: ModuleRequest): Promise<unknown> {
    if (request.kind === "describe") return this.#describe();
    if (request.kind === "advantages") return await this.#functions.advantages!(request.rewards);
    if (request.kind === "heuristic") {
      return await this.#heuristics[request.index](request.pool, request.example);
    }
    return earnedFrom(await this.#functions[request.kind]!(request.input));
  }

  #describe(): Description {
    const all = ["example", "text", "slate", "rank", "builtIn"] as const;
    const { advantages, ...phases } = this.#functions;
    return {
      hasAdvantages: advantages !== undefined,
      takes: Object.fromEntries(Object.keys(phases).map((phase) => [phase, all])),
      heuristics: this.#heuristics.length,
    };
  }
}
