// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

/// As much of an ERC-20 token as a proof of a balance needs. The balances are the mapping in slot 0.
contract Token {
    mapping(address holder => uint256) public balanceOf;

    constructor() {
        balanceOf[msg.sender] = 1_000_000;
    }

    function transfer(address to, uint256 amount) external returns (bool) {
        balanceOf[msg.sender] -= amount;
        balanceOf[to] += amount;
        return true;
    }
}
