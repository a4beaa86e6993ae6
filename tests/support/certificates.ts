import { Buffer } from "node:buffer";
import { generateKeyPairSync, type KeyObject, sign } from "node:crypto";
import { isIPv4 } from "node:net";
import { join } from "node:path";
import type { TlsFiles } from "../../runtime/mod.ts";

const hex = (text: string) => Buffer.from(text, "hex");

/** One element of ASN.1's DER encoding. */
function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const size = body.length;
  const length = size < 128 ? [size] : size < 256 ? [0x81, size] : [0x82, size >> 8, size & 255];
  return Buffer.concat([Uint8Array.of(tag, ...length), body]);
}

const sequence = (...parts: Uint8Array[]) => der(0x30, ...parts);
const oid = (encoded: string) => der(0x06, hex(encoded));
const commonName = (name: string) =>
  sequence(der(0x31, sequence(oid("550403"), der(0x0c, Buffer.from(name)))));

const ECDSA_WITH_SHA256 = sequence(oid("2a8648ce3d040302"));
const VERSION_3 = der(0xa0, der(0x02, hex("02")));
const VALIDITY = sequence(der(0x17, Buffer.from("200101000000Z")), der(0x18, Buffer.from("99991231235959Z")));
const IS_AUTHORITY = sequence(oid("551d13"), der(0x04, sequence(der(0x01, hex("ff")))));

function alternativeNames(hosts: string[]): Buffer {
  const names = hosts.map((host) =>
    isIPv4(host) ? der(0x87, Uint8Array.from(host.split("."), Number)) : der(0x82, Buffer.from(host))
  );
  return sequence(oid("551d11"), der(0x04, sequence(...names)));
}

function certificate(
  serial: number,
  subject: string,
  key: KeyObject,
  extension: Buffer,
  signer: KeyObject,
): string {
  const content = sequence(
    VERSION_3,
    der(0x02, Uint8Array.of(serial)),
    ECDSA_WITH_SHA256,
    commonName("authority"),
    VALIDITY,
    commonName(subject),
    key.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(extension)),
  );
  const signed = sequence(content, ECDSA_WITH_SHA256, der(0x03, hex("00"), sign("sha256", content, signer)));
  const lines = signed.toString("base64").match(/.{1,64}/g)!;
  return ["-----BEGIN CERTIFICATE-----", ...lines, "-----END CERTIFICATE-----", ""].join("\n");
}

/** A new authority in `folder`, and a certificate from it for these names and IPv4 addresses. */
export function makeCertificates(folder: string, hosts = ["127.0.0.1"]): Required<TlsFiles> {
  const [authority, server] = [0, 1].map(() => generateKeyPairSync("ec", { namedCurve: "P-256" }));
  const write = (name: string, text: string) => {
    Deno.writeTextFileSync(join(folder, name), text);
    return join(folder, name);
  };
  return {
    ca: write("ca.pem", certificate(1, "authority", authority.publicKey, IS_AUTHORITY, authority.privateKey)),
    cert: write(
      "cert.pem",
      certificate(2, "server", server.publicKey, alternativeNames(hosts), authority.privateKey),
    ),
    key: write("cert.key", server.privateKey.export({ type: "pkcs8", format: "pem" }) as string),
  };
}
