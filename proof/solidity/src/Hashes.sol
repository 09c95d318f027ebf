// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {HashFailed} from "./Errors.sol";

/// @title The hashes and ranks of docs/digest.md, under SHA-256
/// @notice A message here starts with its domain's byte.
library Hashes {
    uint8 internal constant VALUE = 1;
    uint8 internal constant ENTRY = 2;
    uint8 internal constant TOMBSTONE = 3;
    uint8 internal constant NODE = 4;
    uint8 internal constant LEAF = 5;
    uint8 internal constant BRANCH = 6;
    uint8 internal constant LINK = 7;
    uint8 internal constant QUESTION = 11;
    uint8 internal constant KEY = 12;
    uint8 internal constant BUCKET = 13;
    uint8 internal constant PAIR = 14;
    uint8 internal constant RUN = 16;
    uint8 internal constant BOTTOM = 17;
    uint8 internal constant ERA = 18;
    uint8 internal constant PAST = 19;
    uint8 internal constant COMPACT = 20;

    /// Only this many leading bits of an entry's fingerprint count towards its rank.
    uint256 private constant RANK_BITS = 24;

    /// Like the built-in `sha256`, which would first copy the message.
    function hash(bytes memory message) internal view returns (bytes32 result) {
        bool succeeded;
        assembly ("memory-safe") {
            succeeded := staticcall(gas(), 2, add(message, 32), mload(message), 0, 32)
            succeeded := and(succeeded, eq(returndatasize(), 32))
            result := mload(0)
        }
        if (!succeeded) revert HashFailed();
    }

    /// The little-endian bytes of a number below 2^64.
    function u64(uint256 number) internal pure returns (bytes8) {
        number = ((number & 0xff00ff00ff00ff00) >> 8) | ((number & 0x00ff00ff00ff00ff) << 8);
        number = ((number & 0xffff0000ffff0000) >> 16) | ((number & 0x0000ffff0000ffff) << 16);
        return bytes8(uint64((number >> 32) | (number << 32)));
    }

    /// The number that up to eight little-endian bytes stand for.
    function fromLittleEndian(bytes8 data) internal pure returns (uint256) {
        return uint64(u64(uint64(data)));
    }

    /// The rank of an entry, from the Gear fingerprint of its hash.
    function rank(bytes32 entry, uint256 bitsPerRank) internal pure returns (uint256) {
        uint256 fingerprint;
        assembly ("memory-safe") {
            let low64 := 0xffffffffffffffff
            for {
                let at := 0
            } lt(at, 32) {
                at := add(at, 1)
            } {
                // The table's entry is an output of SplitMix64.
                let word := and(mul(add(byte(at, entry), 1), 0x9e3779b97f4a7c15), low64)
                word := and(mul(xor(word, shr(30, word)), 0xbf58476d1ce4e5b9), low64)
                word := and(mul(xor(word, shr(27, word)), 0x94d049bb133111eb), low64)
                fingerprint := add(shl(1, fingerprint), xor(word, shr(31, word)))
            }
        }
        unchecked {
            uint256 zeros = 0;
            while (zeros < RANK_BITS && (fingerprint >> (63 - zeros)) & 1 == 0) ++zeros;
            return zeros / bitsPerRank;
        }
    }
}
