"""Commits a JSON Lines block file to a colestore server, and prints the last height and digest.

    pip install grpcio-tools
    python examples/python/client.py http://127.0.0.1:7600 blocks.jsonl

The gRPC code is generated from the .proto at each start. A real project would generate it once, with:

    python -m grpc_tools.protoc -I proto --python_out=. --grpc_python_out=. colestore/v1/store.proto
"""

import argparse
import importlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import grpc  # type: ignore[import-untyped, import-not-found, unused-ignore]

PROTO_ROOT = Path(__file__).resolve().parents[2] / "proto"


def generate() -> tuple[Any, Any]:
    """Returns the modules with the messages and with the service."""
    with tempfile.TemporaryDirectory() as out:
        flags = [f"-I{PROTO_ROOT}", f"--python_out={out}", f"--grpc_python_out={out}"]
        compiler = [sys.executable, "-m", "grpc_tools.protoc"]
        subprocess.run([*compiler, *flags, str(PROTO_ROOT / "colestore/v1/store.proto")], check=True)
        sys.path.insert(0, out)
        messages = importlib.import_module("colestore.v1.store_pb2")
        return messages, importlib.import_module("colestore.v1.store_pb2_grpc")


def to_bytes(text: str) -> bytes:
    return bytes.fromhex(text[2:]) if text.startswith(("0x", "0X", "\\x")) else text.encode()


def read_blocks(path: Path, messages: Any) -> Iterator[Any]:
    with path.open(encoding="utf-8-sig") as lines:
        for line in filter(str.strip, lines):
            block = json.loads(line)
            # A write without a value is a delete. An empty value is a value.
            writes = [
                messages.Write(key=to_bytes(key), value=None if value is None else to_bytes(value))
                for key, value in block["writes"].items()
            ]
            yield messages.Block(height=block["height"], writes=writes)


def connect(url: str, ca_file: Path | None) -> Any:
    # By default gRPC takes replies of up to 4 MiB, and a value may have 16.
    options = [("grpc.max_receive_message_length", -1)]
    if url.startswith("https://"):
        credentials = grpc.ssl_channel_credentials(ca_file.read_bytes() if ca_file else None)
        return grpc.secure_channel(url.removeprefix("https://"), credentials, options)
    return grpc.insecure_channel(url.removeprefix("http://"), options)


def commit_file(args: argparse.Namespace) -> None:
    messages, services = generate()
    metadata = []
    if args.token_file:
        metadata.append(("authorization", "Bearer " + args.token_file.read_text("utf-8-sig").strip()))

    with connect(args.url, args.ca_file) as channel:
        store = services.StoreStub(channel)
        last = None
        for block in read_blocks(args.blocks, messages):
            # Naming the parent stops this client if another has changed the chain meanwhile.
            request = messages.CommitRequest(block=block, parent_digest=last.digest if last else None)
            last = store.Commit(request, metadata=metadata)
    if last:
        print(last.height, "0x" + last.digest.hex())


def main() -> None:
    parser = argparse.ArgumentParser(description="Commit a JSON Lines block file to a colestore server.")
    parser.add_argument("url", help="such as http://127.0.0.1:7600")
    parser.add_argument("blocks", type=Path, help="one block a line")
    parser.add_argument("--token-file", type=Path, help="a file with the write token")
    parser.add_argument("--ca-file", type=Path, help="PEM certificates to trust for an https URL")
    args = parser.parse_args()
    try:
        commit_file(args)
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
    except OSError as error:
        sys.exit(str(error))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        sys.exit(f"{args.blocks} is not plain JSON Lines of blocks ({error!r}); `colestore import` reads more forms")


if __name__ == "__main__":
    main()
