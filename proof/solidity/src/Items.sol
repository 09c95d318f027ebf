// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {MalformedProof} from "./Errors.sol";
import {Hashes} from "./Hashes.sol";
import {Answer, Pass} from "./Pass.sol";

/// How an item's key compares with the asked key.
enum Order {
    Below,
    Same,
    Above
}

/// A version that a proof shows, as an entry of a tree or as a leaf of a run.
struct Item {
    Order order;
    uint256 keyLength;
    uint256 height;
    bool isDelete;
    /// The bytes that entries and leaves hash.
    bytes version;
}

/// @title Reads versions, and notes the one that answers
library Items {
    uint256 internal constant MAX_KEY_LENGTH = 1024;
    uint256 private constant MAX_VALUE_LENGTH = 1 << 24;
    /// A longer value enters its version as a hash.
    uint256 private constant MAX_SHORT_VALUE = 64;

    function readItem(Pass memory pass) internal view returns (Item memory item) {
        bytes memory key = readKey(pass, item);
        item.keyLength = key.length;
        item.height = pass.readVarint();
        uint256 code = pass.readVarint();
        if (code > MAX_VALUE_LENGTH + 1) revert MalformedProof();
        item.isDelete = code == 0;
        bytes memory body = readBody(pass, item, code == 0 ? 0 : code - 1);
        bytes6 lengths = bytes6(Hashes.u64(key.length | (code << 16)));
        item.version = abi.encodePacked(Hashes.u64(item.height), lengths, key, body);
    }

    /// Sets `item.order`. The key shares all it can with the asked one, so the first byte after that decides it.
    function readKey(Pass memory pass, Item memory item) private pure returns (bytes memory key) {
        bytes memory asked = pass.key;
        uint256 shared = pass.readVarint();
        uint256 restLength = pass.readVarint();
        if (shared > asked.length || shared + restLength > MAX_KEY_LENGTH) revert MalformedProof();
        bytes calldata rest = pass.readBytes(restLength);
        if (restLength == 0) {
            item.order = shared == asked.length ? Order.Same : Order.Below;
        } else if (shared == asked.length) {
            item.order = Order.Above;
        } else if (rest[0] == asked[shared]) {
            revert MalformedProof();
        } else {
            item.order = rest[0] < asked[shared] ? Order.Below : Order.Above;
        }

        key = new bytes(shared + restLength);
        assembly ("memory-safe") {
            // Whole words are copied. They fit, since the key's memory is a whole number of words too.
            for {
                let at := 32
            } lt(at, add(shared, 32)) {
                at := add(at, 32)
            } {
                mstore(add(key, at), mload(add(asked, at)))
            }
            calldatacopy(add(add(key, 32), shared), rest.offset, rest.length)
        }
    }

    /// Reads a value of `length` bytes, or its hash. Returns what stands for it in its version.
    function readBody(Pass memory pass, Item memory item, uint256 length) private view returns (bytes memory) {
        bool isLong = length > MAX_SHORT_VALUE;
        bool answers = item.order == Order.Same && item.height <= pass.to;
        if (!answers) return pass.readBytes(isLong ? 32 : length);

        bytes memory value = pass.readBytes(length);
        pass.isAnswered = true;
        if (!item.isDelete) pass.answer = Answer({exists: true, height: uint64(item.height), value: value});
        return isLong ? abi.encodePacked(Hashes.hash(abi.encodePacked(Hashes.VALUE, value))) : value;
    }
}
