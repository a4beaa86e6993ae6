export interface RunOptions {
  /** Written to standard input. */
  readonly input?: string;
  readonly env?: Readonly<Record<string, string>>;
  readonly cwd?: string;
  readonly signal?: AbortSignal;
}

/** Gives the command's standard output. A failure throws, with its standard error. */
export async function execute(command: string, args: string[], options: RunOptions = {}): Promise<string> {
  const { input = "", env, cwd, signal } = options;
  const child = new Deno.Command(command, {
    args,
    env,
    cwd,
    signal,
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
  })
    .spawn();
  // A child that exits without reading breaks the pipe; its exit code says what matters.
  const fed = new Blob([input]).stream().pipeTo(child.stdin).catch(() => undefined);
  const [{ success, code, stdout, stderr }] = await Promise.all([child.output(), fed]);
  const decoder = new TextDecoder();
  if (!success) {
    throw new Error(`${command} ${args.join(" ")} exited with ${code}:\n${decoder.decode(stderr)}`);
  }
  return decoder.decode(stdout);
}
