// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

interface Cheats {
    function startBroadcast() external;
}

contract Counter {
    uint256 public count;

    function add(uint256 amount) external {
        count += amount;
    }
}

contract Deploy {
    function run() external {
        Cheats(address(uint160(uint256(keccak256("hevm cheat code"))))).startBroadcast();
        new Counter{salt: bytes32(uint256(7))}().add(42);
    }
}
