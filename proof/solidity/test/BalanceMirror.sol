// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {ColestoreEvm} from "../src/ColestoreEvm.sol";

/// Records the balances of a token on another chain, as of one block of that chain.
/// It is given that block's digest, and believes it. A bridge must get digests in a way that it can trust.
contract BalanceMirror {
    /// The slot of the token's mapping of balances.
    uint256 private constant BALANCES = 0;

    bytes32 private immutable DIGEST;
    address private immutable TOKEN;
    mapping(address holder => uint256) public balanceOf;

    constructor(bytes32 digest, address token) {
        DIGEST = digest;
        TOKEN = token;
    }

    function record(address holder, bytes calldata proof) external {
        balanceOf[holder] = ColestoreEvm.verifySlot(proof, DIGEST, TOKEN, keccak256(abi.encode(holder, BALANCES)));
    }
}
