// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {IncompleteProof, MalformedProof} from "./Errors.sol";
import {Hashes} from "./Hashes.sol";
import {Item, Items, Order} from "./Items.sol";
import {Pass} from "./Pass.sol";
import {Known, Paths} from "./Paths.sol";
import {Trees} from "./Trees.sol";

/// @title Reads the leaves that a run shows
/// @dev For one key, the three rules for leaves allow one stretch: the key's leaf, or the two leaves around the place
/// where it would be, or the one leaf at the end of the run beyond which it would be.
library Leaves {
    /// Reads a run of `count` leaves, and returns its root.
    function readLeaves(Pass memory pass, uint256 count) internal view returns (bytes32) {
        (uint256 position, uint256 end) = pass.readSpan();
        if (end == position || end > position + 2 || end > count) revert MalformedProof();
        (Order order, bytes32 first) = readLeaf(pass);
        if (end == position + 1) {
            if ((order == Order.Below && end < count) || (order == Order.Above && position > 0))
                revert IncompleteProof();
            return Paths.readPath(pass, Hashes.BRANCH, pass.fanout, count, position, first);
        }
        if (order != Order.Below) revert MalformedProof();
        Known[] memory both = new Known[](2);
        both[0] = Known({position: position, hash: first});
        both[1].position = position + 1;
        (order, both[1].hash) = readLeaf(pass);
        if (order != Order.Above) revert MalformedProof();
        return Paths.readPathOfMany(pass, Hashes.BRANCH, pass.fanout, count, both);
    }

    function readLeaf(Pass memory pass) private view returns (Order, bytes32) {
        Item memory item = Items.readItem(pass);
        uint256 hasVersionTree = pass.readByte();
        if (item.keyLength == 0 || hasVersionTree > 1) revert MalformedProof();
        if (hasVersionTree == 0)
            return (item.order, Hashes.hash(abi.encodePacked(Hashes.LEAF, item.version, uint8(0))));

        bool isOpened = item.order == Order.Same && item.height > pass.to;
        (uint256 shape, bytes32 root) = isOpened ? Trees.readTree(pass) : Trees.readHidden(pass, pass.readByte());
        return (item.order, Hashes.hash(abi.encodePacked(Hashes.LEAF, item.version, uint8(1), uint16(shape), root)));
    }
}
