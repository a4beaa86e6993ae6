import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { resolve } from "node:path";
import { overlay, type Table, tableOf, valueAt } from "./table.ts";

const PATH_KEYS = [
  "data.dir",
  "model.path",
  "reward.module",
  "cluster.token_file",
  "cluster.tls_cert",
  "cluster.tls_key",
  "cluster.tls_ca",
];
export const HUB_ID = /^\w[\w.-]*\/\w[\w.-]*$/;

/**
 * Makes every path absolute, so that a saved config means the same from any folder. A relative path is looked
 * for in `folder` and then in the working directory.
 */
export function resolvePaths(table: Table, folder: string): Table {
  return PATH_KEYS.reduce((resolved, key) => {
    const given = valueAt(table, key);
    if (typeof given !== "string" || given === "") return resolved;
    const path = given.replace(/^~(?=$|[\\/])/, () => homedir());
    const found = [resolve(folder, path), resolve(path)].find(existsSync);
    if (found === undefined && key === "model.path" && HUB_ID.test(path)) return resolved;
    return overlay(resolved, tableOf(key, found ?? resolve(folder, path)));
  }, table);
}
