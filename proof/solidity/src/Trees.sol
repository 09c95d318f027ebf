// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {IncompleteProof, MalformedProof} from "./Errors.sol";
import {Hashes} from "./Hashes.sol";
import {Item, Items, Order} from "./Items.sol";
import {Pass} from "./Pass.sol";

/// @title Reads the opened part of an RS-tree or a version tree
/// @notice A subtree is returned as its `shape`, which is its level times 256 plus its rank, and its hash.
/// @dev For one key and a point query, an entry is either before the key or after it. The three rules for cells then say
/// that a tree shows its last entry before and its first entry after, as far as it has them, and no other.
library Trees {
    /// What has been read of one tree, from left to right.
    struct Window {
        uint256 entries;
        bool showsBefore;
        bool showsAfter;
        /// Whether something was hidden since the last entry, or since the tree's start.
        bool hasGap;
    }

    uint256 private constant MAX_LEVEL = 66;
    /// The lowest first byte of a hidden subtree.
    uint256 private constant HIDDEN = 128;
    /// A hidden subtree's level and rank share a byte if both are below this.
    uint256 private constant SHORT_FORM_LIMIT = 11;
    uint256 private constant LONG_FORM = 255;
    /// The domain, the level and the number of children.
    uint256 private constant NODE_HEAD_LENGTH = 3;
    uint256 private constant SUBTREE_LENGTH = 34;

    function readTree(Pass memory pass) internal view returns (uint256 shape, bytes32 hash) {
        Window memory window;
        (shape, hash) = readSubtree(pass, window, MAX_LEVEL + 1);
        if (window.hasGap && !window.showsAfter) revert IncompleteProof();
    }

    /// Reads the rest of a hidden subtree.
    function readHidden(Pass memory pass, uint256 firstByte) internal pure returns (uint256 shape, bytes32 hash) {
        unchecked {
            if (firstByte == LONG_FORM) {
                uint256 level = pass.readByte();
                uint256 rank = pass.readByte();
                if (level < SHORT_FORM_LIMIT && rank < SHORT_FORM_LIMIT) revert MalformedProof();
                shape = (level << 8) | rank;
            } else {
                // A first byte below `HIDDEN` wraps around, and is refused too.
                uint256 code = firstByte - HIDDEN;
                if (code >= SHORT_FORM_LIMIT * SHORT_FORM_LIMIT) revert MalformedProof();
                shape = ((code / SHORT_FORM_LIMIT) << 8) | (code % SHORT_FORM_LIMIT);
            }
        }
        hash = pass.readHash();
    }

    /// This recurses at most 67 deep, since levels must fall. It has few variables, so that the stack has room for that.
    function readSubtree(
        Pass memory pass,
        Window memory window,
        uint256 parentLevel
    ) private view returns (uint256 shape, bytes32 hash) {
        uint256 firstByte = pass.readByte();
        if (firstByte >= HIDDEN) {
            window.hasGap = true;
            (shape, hash) = readHidden(pass, firstByte);
            if (shape >> 8 >= parentLevel) revert MalformedProof();
            return (shape, hash);
        }
        if (firstByte >= parentLevel) revert MalformedProof();
        if (firstByte == 0) return readEntry(pass, window);

        uint256 entriesBefore = window.entries;
        bytes memory message = startNode(pass, firstByte);
        uint256 offset = copyHidden(pass, window, firstByte, message, NODE_HEAD_LENGTH);
        while (offset < message.length) {
            (shape, hash) = readSubtree(pass, window, firstByte);
            assembly ("memory-safe") {
                let child := add(add(message, 32), offset)
                mstore(child, shl(240, shape))
                mstore(add(child, 2), hash)
                offset := add(offset, SUBTREE_LENGTH)
            }
            offset = copyHidden(pass, window, firstByte, message, offset);
        }
        if (window.entries == entriesBefore) revert MalformedProof();
        // A node has the rank of its last child.
        unchecked {
            return ((firstByte << 8) | uint8(message[offset - SUBTREE_LENGTH + 1]), Hashes.hash(message));
        }
    }

    /// Copies children into a node's message from `offset` on, while they are valid hidden subtrees in the short form.
    /// Most children are, and this is far cheaper than `readSubtree`, which gets all others. Returns the new offset.
    function copyHidden(
        Pass memory pass,
        Window memory window,
        uint256 level,
        bytes memory message,
        uint256 offset
    ) private pure returns (uint256) {
        uint256 position = pass.position;
        // The codes below this are those of the short form whose level is below the node's.
        uint256 codes = level < SHORT_FORM_LIMIT ? level : SHORT_FORM_LIMIT;
        assembly ("memory-safe") {
            codes := mul(codes, SHORT_FORM_LIMIT)
            for {} lt(offset, mload(message)) {} {
                let code := sub(byte(0, calldataload(position)), HIDDEN)
                if iszero(lt(code, codes)) {
                    break
                }
                let child := add(add(message, 32), offset)
                mstore8(child, div(code, SHORT_FORM_LIMIT))
                mstore8(add(child, 1), mod(code, SHORT_FORM_LIMIT))
                mstore(add(child, 2), calldataload(add(position, 1)))
                position := add(position, 33)
                offset := add(offset, SUBTREE_LENGTH)
            }
        }
        if (position > pass.end) revert MalformedProof();
        if (position > pass.position) window.hasGap = true;
        pass.position = position;
        return offset;
    }

    /// Reads a node's number of children. Returns its message, with room for them.
    function startNode(Pass memory pass, uint256 level) private pure returns (bytes memory message) {
        uint256 count = pass.readByte();
        if (count < 2 || count > pass.maxChunkFanout) revert MalformedProof();
        unchecked {
            message = new bytes(NODE_HEAD_LENGTH + SUBTREE_LENGTH * count);
        }
        uint256 head = (uint256(Hashes.NODE) << 16) | (level << 8) | count;
        assembly ("memory-safe") {
            mstore(add(message, 32), shl(232, head))
        }
    }

    function readEntry(Pass memory pass, Window memory window) private view returns (uint256 shape, bytes32 hash) {
        Item memory item = Items.readItem(pass);
        if (window.showsAfter) revert MalformedProof();
        if (item.order == Order.Above || (item.order == Order.Same && item.height > pass.to)) {
            if (window.hasGap) revert IncompleteProof();
            window.showsAfter = true;
        } else {
            if (window.showsBefore) revert MalformedProof();
            window.showsBefore = true;
        }
        window.hasGap = false;
        ++window.entries;
        hash = Hashes.hash(abi.encodePacked(item.isDelete ? Hashes.TOMBSTONE : Hashes.ENTRY, item.version));
        shape = Hashes.rank(hash, pass.bitsPerRank);
    }
}
