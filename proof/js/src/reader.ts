import { HASH_LENGTH, U64_MAX, viewOf } from "./bytes.js";
import { VerifyError } from "./errors.js";

/** A position in a proof or a certificate, which only moves forward. Each field has one valid form. */
export class Reader {
  offset = 0;
  private readonly view: DataView;

  constructor(
    private readonly input: Uint8Array,
    private readonly subject: "proof" | "certificate",
  ) {
    this.view = viewOf(input);
  }

  bytes(length: number): Uint8Array {
    return this.input.subarray(this.advance(length), this.offset);
  }

  hash(): Uint8Array {
    return this.bytes(HASH_LENGTH);
  }

  byte(): number {
    return this.view.getUint8(this.advance(1));
  }

  varint(): bigint {
    let number = 0n;
    for (let shift = 0n; ; shift += 7n) {
      const byte = this.byte();
      number |= BigInt(byte & 0x7f) << shift;
      this.check(shift < 64n && number <= U64_MAX, "a number is too large");
      if (byte >= 0x80) continue;
      this.check(byte > 0 || shift === 0n, "a number is not in its shortest form");
      return number;
    }
  }

  /** A varint that is at most `max`. */
  size(max: number): number {
    const size = this.varint();
    this.check(size <= max, "a length or position is out of range");
    return Number(size);
  }

  /** Two numbers, of which the second is written as its distance from the first. */
  span(): [bigint, bigint] {
    const low = this.varint();
    const high = low + this.varint();
    this.check(high <= U64_MAX, "a number is too large");
    return [low, high];
  }

  finish(): void {
    this.check(this.offset === this.input.length, "bytes follow its end");
  }

  /** Moves past `length` bytes, and returns where they start. */
  private advance(length: number): number {
    this.check(length <= this.input.length - this.offset, "it is cut short");
    this.offset += length;
    return this.offset - length;
  }

  private check(condition: boolean, fault: string): void {
    if (!condition) throw new VerifyError("Malformed", `the ${this.subject} is malformed: ${fault}`);
  }
}
