// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {HashFailed, MalformedProof} from "./Errors.sol";
import {Hashes} from "./Hashes.sol";
import {Pass} from "./Pass.sol";

/// A hash in a row of a Merkle tree.
struct Known {
    uint256 position;
    bytes32 hash;
}

/// @title Completes a Merkle tree from some hashes of its lowest row and a `path`
/// @notice All positions are below their row's width, and widths are below 2^64, so no arithmetic here overflows.
library Paths {
    /// The root of a tree of which no hash is known.
    function readRoot(Pass memory pass, uint256 width) internal pure returns (bytes32) {
        return width == 0 ? bytes32(0) : pass.readHash();
    }

    /// The root of a tree with `hash` at `position`.
    function readPath(
        Pass memory pass,
        uint256 domain,
        uint256 fanout,
        uint256 width,
        uint256 position,
        bytes32 hash
    ) internal view returns (bytes32) {
        uint256 siblings = pass.position;
        bool succeeded = true;
        assembly ("memory-safe") {
            // Each message lies in unallocated memory. It has a chunk's hashes, of which all but one are from the proof.
            let message := mload(0x40)
            mstore8(message, domain)
            for {} gt(width, 1) {} {
                let left := mul(32, mod(position, fanout))
                let right := sub(mul(32, sub(fanout, 1)), left)
                // The last chunk of a row can be shorter.
                if lt(mul(32, sub(sub(width, 1), position)), right) {
                    right := mul(32, sub(sub(width, 1), position))
                }
                // A chunk of one gives that hash.
                if add(left, right) {
                    calldatacopy(add(message, 1), siblings, left)
                    mstore(add(add(message, 1), left), hash)
                    calldatacopy(add(add(message, 33), left), add(siblings, left), right)
                    siblings := add(siblings, add(left, right))
                    succeeded := and(succeeded, staticcall(gas(), 2, message, add(33, add(left, right)), 0, 32))
                    hash := mload(0)
                }
                position := div(position, fanout)
                width := div(add(width, sub(fanout, 1)), fanout)
            }
        }
        if (siblings > pass.end) revert MalformedProof();
        if (!succeeded) revert HashFailed();
        pass.position = siblings;
        return hash;
    }

    /// The same for a binary tree.
    function readBinaryPath(
        Pass memory pass,
        uint256 width,
        uint256 position,
        bytes32 hash
    ) internal view returns (bytes32) {
        return readPath(pass, Hashes.PAIR, 2, width, position, hash);
    }

    /// The root of a tree with the hashes `known`, of which there is at least one, at rising positions.
    function readPathOfMany(
        Pass memory pass,
        uint256 domain,
        uint256 fanout,
        uint256 width,
        Known[] memory known
    ) internal view returns (bytes32) {
        unchecked {
            // Paths soon meet, and the rest is cheaper to follow as that of one hash.
            for (uint256 count = known.length; count > 1; width = (width + fanout - 1) / fanout) {
                count = readRow(pass, domain, fanout, width, known, count);
            }
        }
        return readPath(pass, domain, fanout, width, known[0].position, known[0].hash);
    }

    /// Replaces the first `count` of `known` by their parents, and returns how many those are.
    function readRow(
        Pass memory pass,
        uint256 domain,
        uint256 fanout,
        uint256 width,
        Known[] memory known,
        uint256 count
    ) private view returns (uint256 parents) {
        unchecked {
            for (uint256 next = 0; next < count; ++parents) {
                uint256 chunk = known[next].position / fanout;
                bytes memory message = abi.encodePacked(uint8(domain));
                bytes32 hash;
                for (uint256 position = chunk * fanout; position < width && position / fanout == chunk; ++position) {
                    bool isKnown = next < count && known[next].position == position;
                    hash = isKnown ? known[next].hash : pass.readHash();
                    if (isKnown) ++next;
                    message = abi.encodePacked(message, hash);
                }
                // A chunk of one gives that hash.
                if (message.length > 33) hash = Hashes.hash(message);
                known[parents] = Known({position: chunk, hash: hash});
            }
        }
    }
}
