// SPDX-License-Identifier: MIT
pragma solidity ^0.8.20;

import {IncompleteProof, MalformedProof} from "./Errors.sol";
import {Hashes} from "./Hashes.sol";
import {Leaves} from "./Leaves.sol";
import {Pass} from "./Pass.sol";
import {Known, Paths} from "./Paths.sol";

/// @title Reads the eras of a proof: their directories, their runs and the bottom runs beneath them
/// @dev A point query shows the open era, perhaps the closed one, and at most one retired era.
library Eras {
    struct Era {
        uint256 index;
        uint256 buckets;
        uint256 runs;
        uint256 start;
        uint256 end;
        /// The numbers that its hash covers.
        bytes header;
        bytes32 directoryRoot;
        bytes32 runsRoot;
    }

    uint256 private constant FULL_BUCKET = 255;
    uint256 private constant UNLIMITED = type(uint64).max;
    /// In place of a bound, says that the era does not have the key.
    uint256 private constant NO_BOUND = type(uint256).max;

    /// Reads `eras`, and returns the open era's hash.
    function readEras(Pass memory pass) internal view returns (bytes32) {
        Era memory open = readEra(pass);
        if (open.index == 0) return hashEra(open, 0);
        return hashEra(open, pass.isAnswered ? pass.readHash() : readPast(pass, open.index - 1));
    }

    function readPast(Pass memory pass, uint256 retiredEras) private view returns (bytes32) {
        (Era memory closed, bytes32 closedHash) = readEndedEra(pass);
        bytes32 retiredRoot;
        if (closed.start <= pass.to) {
            retiredRoot = Paths.readRoot(pass, retiredEras);
        } else {
            (Era memory era, bytes32 eraHash) = readEndedEra(pass);
            if (era.index >= retiredEras || era.start > pass.to) revert MalformedProof();
            if (era.index + 1 < retiredEras && era.end <= pass.to) revert IncompleteProof();
            retiredRoot = Paths.readBinaryPath(pass, retiredEras, era.index, eraHash);
        }
        return Hashes.hash(abi.encodePacked(Hashes.PAST, Hashes.u64(retiredEras), retiredRoot, closedHash));
    }

    /// Reads a closed or retired era, and the bottom run beneath it.
    function readEndedEra(Pass memory pass) private view returns (Era memory era, bytes32 hash) {
        era = readEra(pass);
        if (pass.isAnswered || era.start > pass.to) return (era, hashEra(era, pass.readHash()));
        uint256 count = pass.readVarint();
        bytes8 size = Hashes.u64(pass.readVarint());
        bytes32 root = count == 0 ? bytes32(0) : Leaves.readLeaves(pass, count);
        hash = hashEra(era, Hashes.hash(abi.encodePacked(Hashes.BOTTOM, Hashes.u64(count), size, root)));
    }

    function hashEra(Era memory era, bytes32 older) private view returns (bytes32) {
        return Hashes.hash(abi.encodePacked(Hashes.ERA, era.header, era.directoryRoot, era.runsRoot, older));
    }

    /// The key is pending whenever this is called.
    function readEra(Pass memory pass) private view returns (Era memory era) {
        readHeader(pass, era);
        if (era.runs == 0) return era;
        bool isOpened = era.start <= pass.to;
        uint256 bound = isOpened ? UNLIMITED : NO_BOUND;
        if (isOpened && era.runs > 1) {
            (bound, era.directoryRoot) = readDirectory(pass, era.buckets);
        } else {
            era.directoryRoot = pass.readHash();
        }
        era.runsRoot = bound == NO_BOUND ? pass.readHash() : readRuns(pass, era.runs, bound);
    }

    function readHeader(Pass memory pass, Era memory era) private pure {
        era.index = pass.readVarint();
        bytes8 firstGroup = Hashes.u64(pass.readVarint());
        bytes8 length = Hashes.u64(pass.readVarint());
        era.buckets = pass.readVarint();
        era.runs = pass.readVarint();
        (era.start, era.end) = pass.readSpan();
        if (era.buckets == 0) revert MalformedProof();
        bytes memory plan = abi.encodePacked(Hashes.u64(era.index), firstGroup, length, Hashes.u64(era.buckets));
        era.header = abi.encodePacked(plan, Hashes.u64(era.runs), Hashes.u64(era.start), Hashes.u64(era.end));
    }

    /// Reads the key's bucket and its path. Returns the newest group that can have written the key, and the root.
    function readDirectory(Pass memory pass, uint256 buckets) private view returns (uint256 bound, bytes32 root) {
        bytes32 keyHash = Hashes.hash(abi.encodePacked(Hashes.KEY, bytes2(Hashes.u64(pass.key.length)), pass.key));
        uint256 size = pass.readByte();
        if (size != FULL_BUCKET && size > pass.bucketCapacity) revert MalformedProof();
        bytes calldata listed = pass.readBytes(size == FULL_BUCKET ? 0 : 4 * size);
        uint256 fingerprint = Hashes.fromLittleEndian(bytes2(keyHash << 64)) & pass.fingerprintMask;
        bound = size == FULL_BUCKET ? UNLIMITED : findGroup(listed, bytes2(Hashes.u64(fingerprint)));

        root = Hashes.hash(abi.encodePacked(Hashes.BUCKET, uint8(size), listed));
        root = Paths.readBinaryPath(pass, buckets, (Hashes.fromLittleEndian(bytes8(keyHash)) * buckets) >> 64, root);
    }

    /// The group that a bucket lists with this fingerprint, or `NO_BOUND`.
    function findGroup(bytes calldata listed, bytes2 fingerprint) private pure returns (uint256 group) {
        group = NO_BOUND;
        assembly ("memory-safe") {
            let wanted := shr(240, fingerprint)
            let end := add(listed.offset, listed.length)
            for {
                let at := listed.offset
            } lt(at, end) {
                at := add(at, 4)
            } {
                let word := calldataload(at)
                if eq(shr(240, word), wanted) {
                    group := or(byte(2, word), shl(8, byte(3, word)))
                    break
                }
            }
        }
    }

    /// Reads the runs that can have the key, newest first, and their path. Returns the root of the era's runs.
    function readRuns(Pass memory pass, uint256 runs, uint256 bound) private view returns (bytes32) {
        Known[] memory shown;
        for (uint256 ceiling = runs; ceiling > 0 && !pass.isAnswered; ceiling = shown[0].position) {
            // Nearly every proof shows one run, so the list is simply made anew for each.
            Known[] memory newer = shown;
            shown = new Known[](newer.length + 1);
            for (uint256 i = 0; i < newer.length; ++i) shown[i + 1] = newer[i];
            (shown[0].position, shown[0].hash) = readRun(pass, ceiling, bound);
        }
        return Paths.readPathOfMany(pass, Hashes.PAIR, 2, runs, shown);
    }

    function readRun(
        Pass memory pass,
        uint256 ceiling,
        uint256 bound
    ) private view returns (uint256 position, bytes32) {
        position = pass.readVarint();
        uint256 count = pass.readVarint();
        bytes memory numbers;
        {
            (uint256 firstGroup, uint256 endGroup) = pass.readSpan();
            (uint256 start, uint256 end) = pass.readSpan();
            if (position >= ceiling || firstGroup > bound || start > pass.to) revert MalformedProof();
            if (position + 1 < ceiling && endGroup <= bound && end <= pass.to) revert IncompleteProof();
            numbers = abi.encodePacked(Hashes.u64(count), Hashes.u64(firstGroup), Hashes.u64(endGroup - firstGroup));
            numbers = abi.encodePacked(numbers, Hashes.u64(start), Hashes.u64(end));
        }
        bytes32 details = pass.readHash();
        bytes32 root = Leaves.readLeaves(pass, count);
        return (position, Hashes.hash(abi.encodePacked(Hashes.RUN, numbers, details, root)));
    }
}
