// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {ColestoreEvm} from "../src/ColestoreEvm.sol";
import {Answer, ColestoreProof} from "../src/ColestoreProof.sol";

/// Makes the libraries' functions callable from outside.
contract Harness {
    function verify(bytes calldata proof, bytes32 digest, bytes calldata key) external view returns (Answer memory) {
        return ColestoreProof.verify(proof, digest, key);
    }

    function verifyAt(
        bytes calldata proof,
        bytes32 digest,
        bytes calldata key,
        uint64 height
    ) external view returns (Answer memory) {
        return ColestoreProof.verifyAt(proof, digest, key, height);
    }

    /// Takes only the first `length` bytes for the proof, so that the rest lie just behind it in calldata.
    function verifyStart(
        bytes calldata data,
        uint256 length,
        bytes32 digest,
        bytes calldata key
    ) external view returns (Answer memory) {
        return ColestoreProof.verify(data[:length], digest, key);
    }

    function decodeSlot(Answer calldata answer) external pure returns (uint256) {
        return ColestoreEvm.decodeSlot(answer);
    }
}
