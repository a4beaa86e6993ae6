import { existsSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { overlay, type Table, tableOf, valueAt } from "./table.ts";

const PATH_KEYS = [
  "data.dir",
  "model.path",
  "model.encoder",
  "model.start_from",
  "warm_start.teacher",
  "reward.module",
  "reward.python",
  "cluster.token_file",
  "cluster.tls_cert",
  "cluster.tls_key",
  "cluster.tls_ca",
];
export const HUB_ID = /^\w[\w.-]*\/\w[\w.-]*$/;

const SHIPPED = fileURLToPath(new URL(".", import.meta.url));

/**
 * The config file that `given` names: the user's own, or failing that one of ours, such as `smoke`. `folder` is
 * where its relative paths start, which for ours is the working directory.
 */
export function locateConfig(given: string): { file: string; folder: string } {
  const name = /^(?:configs\/)?([\w-][\w.-]*?(?:\/[\w-][\w.-]*?)?)(?:\.toml)?$/.exec(given)?.[1];
  const shipped = name === undefined ? undefined : join(SHIPPED, `${name}.toml`);
  // A folder called "lastfm" is the data, not the config.
  const isUsers = existsSync(given) && !statSync(given).isDirectory();
  const file = !isUsers && shipped !== undefined && existsSync(shipped) ? shipped : given;
  return { file, folder: resolve(file).startsWith(SHIPPED) ? "." : dirname(file) };
}

/**
 * Makes every path absolute, so that a saved config means the same from any folder. A relative path is looked
 * for in `folder` and then in the working directory.
 */
export function resolvePaths(table: Table, folder: string): Table {
  return PATH_KEYS.reduce((resolved, key) => {
    const given = valueAt(table, key);
    if (typeof given !== "string" || given === "") return resolved;
    // A program's bare name is for the PATH.
    if (key === "reward.python" && !/[\\/]/.test(given)) return resolved;
    const path = given.replace(/^~(?=$|[\\/])/, () => homedir());
    const found = [resolve(folder, path), resolve(path)].find(existsSync);
    if (found === undefined && ["model.path", "model.encoder"].includes(key) && HUB_ID.test(path)) {
      return resolved;
    }
    return overlay(resolved, tableOf(key, found ?? resolve(folder, path)));
  }, table);
}
