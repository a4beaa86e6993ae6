import type { Device } from "../configs/schema/compute.ts";

export function deviceName(device: Device): string {
  return device === "cpu" ? "the CPU" : `GPU ${device}`;
}

export function sizeText(bytes: number): string {
  return bytes < 1e9 ? `${Math.ceil(bytes / 1e6)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}
