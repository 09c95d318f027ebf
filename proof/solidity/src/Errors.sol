// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

/// The key does not have 1 to 1,024 bytes.
error InvalidKey();

/// The proof is not about one key under the `compact` preset, which is format version 2.
error UnsupportedVersion(uint8 version);

/// The store does not hash with SHA-256, which is function 2. BLAKE3 is 1.
error UnsupportedHash(uint8 hashFunction);

/// The proof was made for another key or height, or for a history.
error OtherQuestion();

/// The bytes are not a proof in the one valid encoding.
error MalformedProof();

/// The proof hides a place where a version of the key could lie.
error IncompleteProof();

/// The proof does not hash to the digest.
error WrongDigest();

/// The call of the SHA-256 precompile failed, for lack of gas or because the chain has none.
error HashFailed();

/// The proof is valid, but the key's value is not that of a storage slot.
error NotASlotValue();
