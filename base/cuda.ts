/** The entries of a `CUDA_VISIBLE_DEVICES`. CUDA stops reading at one that is empty or negative. */
export function grantedDevices(list: string): string[] {
  const entries = list.split(",").map((entry) => entry.trim());
  const end = entries.findIndex((entry) => entry === "" || entry.startsWith("-"));
  return end < 0 ? entries : entries.slice(0, end);
}
