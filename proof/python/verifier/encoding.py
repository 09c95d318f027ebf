"""Reads the integers and hashes of a proof. Each has one valid form."""

U64_MAX = 2**64 - 1
HASH_BYTES = 32
ZERO = bytes(HASH_BYTES)


class Rejected(Exception):
    """The proof does not answer this question against this digest."""


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise Rejected(reason)


class Reader:
    """A position in a proof, which only moves forward."""

    def __init__(self, proof: bytes) -> None:
        self.proof = proof
        self.offset = 0

    def take(self, length: int) -> bytes:
        self.offset += length
        require(self.offset <= len(self.proof), "ends early")
        return self.proof[self.offset - length : self.offset]

    def hash(self) -> bytes:
        return self.take(HASH_BYTES)

    def u8(self) -> int:
        return self.take(1)[0]

    def varint(self) -> int:
        number = 0
        for shift in range(0, 64, 7):
            byte = self.u8()
            number |= (byte & 127) << shift
            if byte < 128:
                require(number <= U64_MAX and (byte != 0 or shift == 0), "varint too large or not in shortest form")
                return number
        raise Rejected("varint too long")

    def span(self) -> tuple[int, int]:
        """Reads a number and the distance to a second one, and returns both numbers."""
        low = self.varint()
        high = low + self.varint()
        require(high <= U64_MAX, "height or group number too large")
        return low, high

    def finish(self) -> None:
        require(self.offset == len(self.proof), "bytes left over")
