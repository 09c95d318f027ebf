// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {Eras} from "./Eras.sol";
import {
    InvalidKey,
    MalformedProof,
    OtherQuestion,
    UnsupportedHash,
    UnsupportedVersion,
    WrongDigest
} from "./Errors.sol";
import {Hashes} from "./Hashes.sol";
import {Items} from "./Items.sol";
import {Answer, Pass} from "./Pass.sol";
import {Trees} from "./Trees.sol";

/// @title Checks a colestore proof of a value or an absence, under the `compact` preset with SHA-256
/// @notice The caller must be given the digest by something that it trusts. This code has had no audit.
/// @dev docs/proofs.md defines the bytes. Any proof that is not the one valid proof reverts with an error of Errors.sol.
library ColestoreProof {
    uint256 private constant ONE_KEY_UNDER_COMPACT = 2;
    uint256 private constant SHA256 = 2;
    uint256 private constant PARAMS_LENGTH = 19;
    uint256 private constant END_OF_CHAIN = 255;
    uint256 private constant ERAS_FOLLOW = 254;

    /// @notice The key's value in the state that `digest` commits to.
    function verify(bytes calldata proof, bytes32 digest, bytes memory key) internal view returns (Answer memory) {
        return check(start(proof, key, type(uint64).max), digest, abi.encodePacked(uint8(0), bytes16(0)));
    }

    /// @notice The key's value at the end of block `height`. A digest does not say how high its chain has grown, so the
    /// caller must know that `height` is not above the digest's own block.
    function verifyAt(
        bytes calldata proof,
        bytes32 digest,
        bytes memory key,
        uint64 height
    ) internal view returns (Answer memory) {
        return check(start(proof, key, height), digest, abi.encodePacked(uint8(1), bytes8(0), Hashes.u64(height)));
    }

    function start(bytes calldata proof, bytes memory key, uint256 to) private pure returns (Pass memory pass) {
        if (key.length == 0 || key.length > Items.MAX_KEY_LENGTH) revert InvalidKey();
        uint256 offset;
        assembly ("memory-safe") {
            offset := proof.offset
        }
        pass.position = offset;
        pass.end = offset + proof.length;
        pass.key = key;
        pass.to = to;
    }

    /// `query` is the start of the message that the question's tag comes from.
    function check(Pass memory pass, bytes32 digest, bytes memory query) private view returns (Answer memory) {
        if (bytes3(pass.readBytes(3)) != "CSP") revert MalformedProof();
        uint256 version = pass.readByte();
        if (version != ONE_KEY_UNDER_COMPACT) revert UnsupportedVersion(uint8(version));
        bytes19 params = bytes19(pass.readBytes(PARAMS_LENGTH));
        setParams(pass, params);

        bytes memory question = abi.encodePacked(Hashes.QUESTION, query, bytes2(Hashes.u64(pass.key.length)), pass.key);
        if (bytes8(pass.readBytes(8)) != bytes8(Hashes.hash(question))) revert OtherQuestion();
        bytes32 lineage = pass.readHash();
        bytes32 chain = readChain(pass);
        if (pass.position != pass.end) revert MalformedProof();
        if (Hashes.hash(abi.encodePacked(Hashes.COMPACT, params, lineage, chain)) != digest) revert WrongDigest();
        return pass.answer;
    }

    /// Checks each parameter against its range, and keeps those that the verifier needs.
    function setParams(Pass memory pass, bytes19 params) private pure {
        if (uint8(params[0]) != SHA256) revert UnsupportedHash(uint8(params[0]));
        uint256 groupSize = within(Hashes.fromLittleEndian(bytes4(params << 8)), 1, 1 << 24);
        within(Hashes.fromLittleEndian(bytes4(params << 40)), 1, 1 << 30); // Group bytes
        uint256 sizeRatio = within(uint8(params[9]), 2, 64);
        within(uint8(params[10]), 0, sizeRatio); // Merge delay
        pass.fanout = within(uint8(params[11]), 2, 32);
        uint256 chunkFanout = within(uint8(params[12]), 2, 16);
        while (1 << pass.bitsPerRank < chunkFanout) ++pass.bitsPerRank;
        if (1 << pass.bitsPerRank != chunkFanout) revert MalformedProof();
        pass.maxChunkFanout = within(uint8(params[13]), chunkFanout + 1, 64);
        within(uint8(params[14]), 2, 64); // Era ratio
        within(Hashes.fromLittleEndian(bytes2(params << 120)) * groupSize, 1, 1 << 28); // Minimum era length
        pass.bucketCapacity = 3 * within(uint8(params[17]), 1, 64);
        pass.fingerprintMask = (1 << within(uint8(params[18]), 1, 16)) - 1;
    }

    function within(uint256 value, uint256 min, uint256 max) private pure returns (uint256) {
        if (value < min || value > max) revert MalformedProof();
        return value;
    }

    /// Reads the groups, newest first, and what lies beneath them. Returns `chain`.
    function readChain(Pass memory pass) private view returns (bytes32 chain) {
        // Two words for each link: its numbers, and its root.
        bytes memory links;
        while (!pass.isAnswered) {
            uint256 level = pass.readByte();
            if (level == END_OF_CHAIN) return foldLinks(links, 0);
            if (level == ERAS_FOLLOW) return foldLinks(links, Eras.readEras(pass));
            if (level != 0) revert MalformedProof();
            links = bytes.concat(links, readLink(pass));
        }
        return foldLinks(links, pass.readHash());
    }

    function readLink(Pass memory pass) private view returns (bytes memory) {
        bytes8 count = Hashes.u64(pass.readVarint());
        (uint256 first, uint256 last) = pass.readSpan();
        bytes32 root;
        if (first > pass.to) root = pass.readHash();
        else (, root) = Trees.readTree(pass);
        return abi.encodePacked(count, Hashes.u64(first), Hashes.u64(last), bytes8(0), root);
    }

    function foldLinks(bytes memory links, bytes32 older) private view returns (bytes32) {
        for (uint256 end = links.length; end > 0; end -= 64) {
            bytes32 numbers;
            bytes32 root;
            assembly ("memory-safe") {
                // The first word of `links` is its length, so the word at `end` is the last one before that offset.
                root := mload(add(links, end))
                numbers := mload(add(links, sub(end, 32)))
            }
            older = Hashes.hash(abi.encodePacked(Hashes.LINK, uint8(0), bytes24(numbers), root, older));
        }
        return older;
    }
}
