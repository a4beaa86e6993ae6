/**
 * Waits on a pipe that only the launcher holds. When that closes, the launcher is gone, and the child's process
 * group is killed. That needs no help from the child, which may be computing, stopped, or not ours to change.
 */
const WATCHDOG = `trap '' HUP INT TERM; read -r _; kill -s KILL -- "-$1"; [ -z "$2" ] || rm -rf -- "$2"`;

/** Windows has neither `sh` nor process groups. */
const POSIX = Deno.build.os !== "windows";

export interface ChildOptions
  extends Pick<Deno.CommandOptions, "args" | "env" | "stdin" | "stdout" | "stderr"> {
  /** A temporary folder, removed if this process ends while the child runs. */
  scratch?: string;
}

/** A process that cannot outlive this one. It has its own process group, so Ctrl-C reaches only the launcher. */
export class Child {
  readonly process: Deno.ChildProcess;
  /** Says how the process ended, such as "was killed by SIGKILL". */
  readonly exited: Promise<string>;
  #running = true;

  constructor(program: string, { scratch = "", ...options }: ChildOptions) {
    this.process = new Deno.Command(program, { ...options, detached: POSIX }).spawn();
    this.exited = this.#watch(POSIX ? startWatchdog(this.process.pid, scratch) : undefined);
  }

  /** Ends the process at once, with all that it started. */
  kill(): void {
    if (!this.#running) return;
    try {
      Deno.kill(POSIX ? -this.process.pid : this.process.pid, "SIGKILL");
    } catch {
      // It has just ended.
    }
  }

  async #watch(watchdog: Deno.ChildProcess | undefined): Promise<string> {
    const { signal, code } = await this.process.status;
    if (POSIX) this.kill();
    this.#running = false;
    if (watchdog) await dismiss(watchdog);
    return signal ? `was killed by ${signal}` : `exited with code ${code}`;
  }
}

function startWatchdog(pid: number, scratch: string): Deno.ChildProcess {
  const args = ["-c", WATCHDOG, "fgrpo-watchdog", String(pid), scratch];
  return new Deno.Command("/bin/sh", { args, stdin: "piped", stdout: "null", stderr: "null", detached: true })
    .spawn();
}

async function dismiss(watchdog: Deno.ChildProcess): Promise<void> {
  try {
    watchdog.kill("SIGKILL");
  } catch {
    // Someone else has ended it.
  }
  await watchdog.status;
  await watchdog.stdin.close().catch(() => {});
}
