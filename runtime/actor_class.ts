/** Where a process finds an actor's class. */
export interface ActorClass<Class extends Constructor> {
  /** The URL of the module that exports it. */
  readonly module: string;
  /** The name of the export. */
  readonly name: string;
  /** Never set: it carries the class's type. */
  readonly type?: Class;
}

export type Constructor = new (...args: never[]) => object;

/** A class with `static readonly module = import.meta.url`, exported under its own name; or `actorClass`'s stand-in. */
export type Spawnable<Class extends Constructor> = (Class & { readonly module: string }) | ActorClass<Class>;

/** Names a class without importing it, which keeps its dependencies out of this process. */
export function actorClass<Class extends Constructor>(module: URL | string, name: string): ActorClass<Class> {
  return { module: String(module), name };
}
