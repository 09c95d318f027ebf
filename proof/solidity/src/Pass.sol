// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {MalformedProof} from "./Errors.sol";

/// What a valid proof shows.
struct Answer {
    /// False if the key was never written, or is deleted. The other fields are then zero and empty.
    bool exists;
    /// The block that wrote the value.
    uint64 height;
    bytes value;
}

/// The state of one pass over one proof.
struct Pass {
    /// The next byte to read, and the end of the proof, as offsets in calldata.
    uint256 position;
    uint256 end;
    /// The question: the key's newest version of height at most `to`.
    bytes key;
    uint256 to;
    /// The consensus parameters that the verifier needs.
    uint256 fanout;
    uint256 bitsPerRank;
    uint256 maxChunkFanout;
    uint256 bucketCapacity;
    uint256 fingerprintMask;
    /// Whether a version has answered, even a delete. Until then the key is pending.
    bool isAnswered;
    Answer answer;
}

using Input for Pass global;

/// @title Reads the fields of a proof
/// @notice Each field has one valid form, and no read returns bytes from beyond the proof's end.
library Input {
    /// Moves past `length` bytes, which is below 2^32. Returns the offset in calldata at which they start.
    function skip(Pass memory pass, uint256 length) internal pure returns (uint256 start) {
        start = pass.position;
        unchecked {
            uint256 next = start + length;
            if (next > pass.end) revert MalformedProof();
            pass.position = next;
        }
    }

    /// This and the next readers do the work of `skip` themselves, since the call would nearly double their gas.
    function readByte(Pass memory pass) internal pure returns (uint256 value) {
        uint256 start = pass.position;
        if (start >= pass.end) revert MalformedProof();
        unchecked {
            pass.position = start + 1;
        }
        assembly ("memory-safe") {
            value := byte(0, calldataload(start))
        }
    }

    function readHash(Pass memory pass) internal pure returns (bytes32 hash) {
        uint256 start = pass.position;
        unchecked {
            if (start + 32 > pass.end) revert MalformedProof();
            pass.position = start + 32;
        }
        assembly ("memory-safe") {
            hash := calldataload(start)
        }
    }

    function readBytes(Pass memory pass, uint256 length) internal pure returns (bytes calldata data) {
        uint256 start = skip(pass, length);
        assembly ("memory-safe") {
            data.offset := start
            data.length := length
        }
    }

    /// An unsigned LEB128 integer below 2^64, in its shortest form.
    function readVarint(Pass memory pass) internal pure returns (uint256 value) {
        uint256 position = pass.position;
        bool isValid;
        assembly ("memory-safe") {
            let last := byte(0, calldataload(position))
            value := and(last, 0x7f)
            position := add(position, 1)
            isValid := true
            for {
                let shift := 7
            } and(gt(last, 0x7f), isValid) {
                shift := add(shift, 7)
            } {
                last := byte(0, calldataload(position))
                value := or(value, shl(shift, and(last, 0x7f)))
                position := add(position, 1)
                // A zero byte adds nothing, and the tenth must be the last and hold only bit 63.
                isValid := and(gt(last, 0), or(lt(shift, 63), eq(last, 1)))
            }
        }
        if (!isValid || position > pass.end) revert MalformedProof();
        pass.position = position;
    }

    /// Two numbers below 2^64, of which the second is written as its distance from the first.
    function readSpan(Pass memory pass) internal pure returns (uint256 low, uint256 high) {
        low = readVarint(pass);
        unchecked {
            high = low + readVarint(pass);
        }
        if (high > type(uint64).max) revert MalformedProof();
    }
}
