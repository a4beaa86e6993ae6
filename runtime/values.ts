/** Values as they travel between processes: structured clones, with actors' handles among them. */
import { Buffer } from "node:buffer";
import { types } from "node:util";
import { deserialize, serialize } from "node:v8";
import { messageOf } from "../base/errors.ts";
import { describeHandle, type FindActor, handleByName } from "./calls/handle.ts";
import { TooLargeError } from "./errors.ts";

const MAX_VALUE_BYTES = 2 ** 30;

/** The first byte of a value that holds handles. V8's own bytes begin with 0xff. */
const WITH_HANDLES = 0;

type Described = NonNullable<ReturnType<typeof describeHandle>>;

/** `value` as bytes. `what` names it in errors. */
export function encodeValue(value: unknown, what: string): Uint8Array {
  let bytes: Uint8Array;
  try {
    bytes = serializeAny(value);
  } catch (error) {
    throw new TypeError(`${what} cannot be sent to another process: ${messageOf(error)}`);
  }
  if (bytes.length <= MAX_VALUE_BYTES) return bytes;
  throw new TooLargeError(`${what}: ${bytes.length} bytes are above the limit of ${MAX_VALUE_BYTES}.`);
}

/** Typed arrays in the value may be views of `bytes`. Without `find`, a handle arrives as its description. */
export function decodeValue(bytes: Uint8Array, find?: FindActor): unknown {
  if (bytes[0] !== WITH_HANDLES) return deserialize(bytes);
  const [value, handles]: [unknown, Set<object>] = deserialize(bytes.subarray(1));
  if (!find) return value;
  return deepReplace(value, (part) => {
    const { name, options } = part as Described;
    return handles.has(part) ? handleByName(name, options, find) : undefined;
  });
}

/** Searches for handles only if V8 refuses the value, so plain values pay nothing for them. */
function serializeAny(value: unknown): Uint8Array {
  try {
    return serialize(value);
  } catch {
    const handles = new Set<object>();
    const plain = deepReplace(value, (part) => {
      const described = describeHandle(part);
      if (described) handles.add(described);
      return described;
    });
    return Buffer.concat([Uint8Array.of(WITH_HANDLES), serialize([plain, handles])]);
  }
}

/** Deep-copies `root`, substituting objects for which `replace` returns a value. */
function deepReplace(root: unknown, replace: (part: object) => object | undefined): unknown {
  const copies = new Map<object, object>();
  const copyOf = (part: unknown): unknown => {
    if (typeof part !== "object" || part === null) return part;
    const known = copies.get(part) ?? replace(part);
    const copy = known ?? emptyLike(part);
    if (!copy) return part;
    copies.set(part, copy);
    if (known) return known;
    if (copy instanceof Map) (part as typeof copy).forEach((v, k) => copy.set(copyOf(k), copyOf(v)));
    else if (copy instanceof Set) (part as typeof copy).forEach((member) => copy.add(copyOf(member)));
    else for (const [k, v] of Object.entries(part)) Object.defineProperty(copy, k, dataProperty(copyOf(v)));
    return copy;
  };
  return copyOf(root);
}

/** An empty container of the same kind. `undefined` for a leaf, such as a date, and for what cannot be cloned. */
function emptyLike(part: object): object | undefined {
  if (part instanceof Map) return new Map();
  if (part instanceof Set) return new Set();
  if (Array.isArray(part)) return new Array(part.length);
  return !types.isProxy(part) && Object.prototype.toString.call(part) === "[object Object]" ? {} : undefined;
}

/** Defined rather than assigned, since a key may be `__proto__`. */
export function dataProperty(value: unknown): PropertyDescriptor {
  return { value, enumerable: true, writable: true, configurable: true };
}
