"""A link over a serial line, to the bridge sketch that `bridge=FOLDER` writes.

The PC asks and the board answers, a line each. A line is a letter, then any numbers as the eight
hex digits of their 32-bit floats, then a CRC-16 of all that in four more:

    H -> H version outputs inputs     R -> R readings     W inputs -> W, or T after a timeout

To a line that it cannot read, the board answers E and goes to the safe input.
"""

import binascii
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError
from koopilot.links.link import Link, library

VERSION = 1
BOOT = 4.0  # seconds. Opening the port resets many boards


@dataclass(kw_only=True)
class SerialLink(Link):
    serial: str  # the port
    baud: int = 115200
    timeout: float = 1.0  # seconds to wait for an answer
    sizes: tuple[int, int]  # of the outputs and the inputs

    def __post_init__(self) -> None:
        checks.whole("link.baud", self.baud, 1)
        checks.positive("link.timeout", self.timeout)

    def open(self) -> None:
        waits = {"timeout": self.timeout, "write_timeout": self.timeout}
        port = library("serial", "serial").Serial(self.serial, self.baud, exclusive=True, **waits)
        self._port, self._driving = port, False
        try:
            self._greet()
        except BaseException:
            port.close()
            raise

    def _greet(self) -> None:
        deadline = time.monotonic() + BOOT
        while True:
            try:
                version, *sizes = self._ask("H", (), "H")[1]
                break
            except LinkError as error:
                if time.monotonic() > deadline:
                    raise LinkError(f"{error}. Is the bridge sketch running there?") from None
        if (version, *sizes) != (VERSION, *self.sizes):
            raise LinkError(
                f"the bridge on {self.serial} was written for another rig or release. Write it "
                "again with bridge=FOLDER"
            )

    def read(self) -> Sequence[float]:
        return self._ask("R", (), "R")[1]

    def write(self, u: Array) -> None:
        timed_out, driving = self._ask("W", u.tolist(), "WT")[0] == "T", self._driving
        self._driving = not (timed_out and driving)
        if not self._driving:
            raise LinkError("the PC was so late that the bridge's watchdog took over")

    def close(self) -> None:
        self._port.close()

    def _ask(
        self, letter: str, values: Sequence[float], answers: str
    ) -> tuple[str, Sequence[float]]:
        """An answer to an earlier question, which was cut off by Ctrl-C, is passed over."""
        self._port.reset_input_buffer()
        self._port.write(b"\n" + encoded(letter, values))  # the first ends any half of a line
        for _ in range(2):
            if not (line := self._port.read_until(b"\n", 4096)):
                raise LinkError(f"{self.serial} does not answer")
            if (answer := decoded(line))[0] in answers:
                return answer
        raise LinkError(f"a line on {self.serial} was garbled: {line[:40]!r}")


def encoded(letter: str, values: Sequence[float]) -> bytes:
    body = (letter + struct.pack(f">{len(values)}f", *values).hex()).encode()
    return b"%s%04x\n" % (body, binascii.crc_hqx(body, 0xFFFF))


def decoded(line: bytes) -> tuple[str, Sequence[float]]:
    """The letter and the numbers."""
    body, check = line.rstrip()[:-4], line.rstrip()[-4:]
    if len(body) % 8 != 1 or check != b"%04x" % binascii.crc_hqx(body, 0xFFFF) or body == b"E":
        raise LinkError(f"a line was garbled: {line[:40]!r}")
    return chr(body[0]), struct.unpack(f">{len(body) // 8}f", binascii.unhexlify(body[1:]))
