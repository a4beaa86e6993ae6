/** A model as a config names it. */
export interface ModelSource {
  /** A folder, or a hub id. */
  readonly id: string;
  /** The config key that holds `id`, for messages. */
  readonly key: string;
  /** A branch, a tag or a commit. */
  readonly revision: string;
  /** Whether the hub may be contacted. */
  readonly download: boolean;
}

export interface ResolveOptions {
  /**
   * Sees a download's config.json before any weights are fetched, and throws an InputError to refuse the model.
   * A model that is already on disk is not passed to it.
   */
  readonly check: (config: unknown, place: string) => void;
  /** Aborting it stops a download, which the next call resumes. */
  readonly signal?: AbortSignal;
}
