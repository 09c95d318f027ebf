#!/usr/bin/env python3
"""Times `colestore eth genesis`, `eth root` and `eth dump` on a made-up state, and reports each one's peak memory.

    benches/large_dump.py target/release/colestore [ACCOUNTS]

The dump has one account a line, with random addresses. One account in a hundred is a contract with 200 bytes of code and
ten slots. The first load reads that file. The second reads what `eth dump` wrote, with all of geth's hashes to check.
Everything goes in a directory under TMPDIR: about 750 bytes for each account.
"""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def write_dump(path: Path, accounts: int) -> None:
    rng = random.Random(1)
    with path.open("w") as out:
        for number in range(accounts):
            contract = ""
            if number % 100 == 0:
                slots = {f"0x{rng.randbytes(32).hex()}": rng.randbytes(16).hex() for _ in range(10)}
                contract = f',"code":"0x60{rng.randbytes(199).hex()}","storage":{json.dumps(slots)}'
            balance = rng.getrandbits(64)
            address = rng.randbytes(20).hex()
            out.write(f'{{"balance":"{balance}","nonce":{number % 50}{contract},"address":"0x{address}"}}\n')


def measure(name: str, command: list[str | Path], stdout: Path) -> None:
    start = time.monotonic()
    with stdout.open("w") as out:
        process = subprocess.Popen(command, stdout=out)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed")
    print(f"{name:28} {time.monotonic() - start:7.1f} s {usage.ru_maxrss / 1024:7.0f} MiB at the peak", flush=True)


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    binary = sys.argv[1]
    accounts = int(sys.argv[2]) if len(sys.argv) == 3 else 10_000_000
    with tempfile.TemporaryDirectory(prefix="colestore-") as name:
        scratch = Path(name)
        dump = scratch / "dump.jsonl"
        store = scratch / "store"
        write_dump(dump, accounts)
        load: list[str | Path] = [binary, "eth", "genesis", store, dump, "--json"]
        measure("eth genesis", load, scratch / "first")
        measure("eth root", [binary, "eth", "root", store], scratch / "root")
        measure("eth dump", [binary, "eth", "dump", store], dump)
        shutil.rmtree(store)
        measure("eth genesis of that dump", load, scratch / "second")

        loaded = json.loads((scratch / "first").read_text())
        if loaded != json.loads((scratch / "second").read_text()):
            sys.exit("the two loads differ")
        if loaded["state_root"] != (scratch / "root").read_text().strip():
            sys.exit("the store has another root than the file")
        size = dump.stat().st_size / 2**20
        print(f"{loaded['accounts']} accounts in {loaded['height'] + 1} blocks; the dump has {size:.0f} MiB")


if __name__ == "__main__":
    main()
