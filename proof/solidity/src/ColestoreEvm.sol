// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {ColestoreProof} from "./ColestoreProof.sol";
import {NotASlotValue} from "./Errors.sol";
import {Answer} from "./Pass.sol";

/// @title Checks a storage slot of an EVM chain that keeps its state in colestore
/// @notice docs/evm.md lays out the keys. As for `ColestoreProof`, the caller must be given the digest.
library ColestoreEvm {
    uint8 private constant ACCOUNTS = 1;

    /// @notice The value of a slot in the state that `digest` commits to. A slot that is absent is zero.
    function verifySlot(
        bytes calldata proof,
        bytes32 digest,
        address account,
        bytes32 slot
    ) internal view returns (uint256) {
        return decodeSlot(ColestoreProof.verify(proof, digest, slotKey(account, slot)));
    }

    function slotKey(address account, bytes32 slot) internal pure returns (bytes memory) {
        return abi.encodePacked(ACCOUNTS, account, slot);
    }

    /// @notice The number that the answer for a slot's key stands for.
    function decodeSlot(Answer memory answer) internal pure returns (uint256) {
        if (!answer.exists) return 0;
        bytes memory value = answer.value;
        if (value.length == 0 || value.length > 32 || value[0] == 0) revert NotASlotValue();
        return uint256(bytes32(value)) >> (8 * (32 - value.length));
    }
}
