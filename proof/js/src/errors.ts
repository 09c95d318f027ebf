/** Why a proof, a certificate or a question is refused. Later releases may add reasons. */
export type Reason =
  /** The caller's own arguments are not valid. */
  | "InvalidQuestion"
  /** The proof has a format version that this release does not know. */
  | "UnknownVersion"
  /** The proof was made for other keys or heights. */
  | "OtherQuestion"
  /** The bytes are not in the one valid encoding. */
  | "Malformed"
  /** The proof hides a place where a version could lie. */
  | "Incomplete"
  /** The proof does not hash to the digest. */
  | "WrongDigest"
  /** The validators have not signed the header as final. */
  | "WrongCertificate";

/** All that this package throws. */
export class VerifyError extends Error {
  override readonly name = "VerifyError";

  constructor(
    readonly reason: Reason,
    message: string,
  ) {
    super(message);
  }
}

export function check(condition: boolean, reason: Reason, message: string): asserts condition {
  if (!condition) throw new VerifyError(reason, message);
}

/** Refuses a proof that breaks a rule of the encoding. */
export function checkForm(condition: boolean, fault: string): asserts condition {
  if (!condition) throw new VerifyError("Malformed", `the proof is malformed: ${fault}`);
}

/** Refuses a proof that leaves something out. */
export function checkComplete(condition: boolean, fault: string): asserts condition {
  if (!condition) throw new VerifyError("Incomplete", `the proof is incomplete: ${fault}`);
}
