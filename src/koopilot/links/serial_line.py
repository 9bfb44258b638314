"""A link over a serial line, to the bridge sketch that `bridge=FOLDER` writes.

The PC asks and the board answers, a line each. A line is a letter, then any numbers as the eight
hex digits of their 32-bit floats, then a CRC-16 of all that in four more:

    H -> H version, the numbers of outputs and inputs, the inputs' lows, highs and safe values
    R -> R readings
    W inputs -> W, or T after a timeout

To a line that it cannot read, the board answers E and goes to the safe input. A board of version 1
ends its greeting after the two numbers.
"""

import binascii
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError
from koopilot.links.envelope import Envelope
from koopilot.links.link import Link, library

VERSION = 2
# Opening the port resets many boards. A Mega stays in its bootloader for as long as bytes arrive.
SILENCE, GREETINGS = 2.0, 3  # seconds before each, and how many
AGAIN = "Write it again with bridge=FOLDER, and upload it"


@dataclass(kw_only=True)
class SerialLink(Link):
    serial: str  # the port
    baud: int = 115200
    timeout: float = 1.0  # seconds to wait for an answer
    rig: Envelope

    def __post_init__(self) -> None:
        checks.whole("link.baud", self.baud, 1)
        checks.positive("link.timeout", self.timeout)

    def open(self) -> None:
        waits = {"timeout": self.timeout, "write_timeout": self.timeout}
        port = library("serial", "serial").Serial(self.serial, self.baud, exclusive=True, **waits)
        self._port, self._driving = port, False
        try:
            self._compare(*self._greet())
        except BaseException:
            port.close()
            raise
        port.timeout = port.write_timeout = min(self.timeout, self.rig.longest_answer)

    def _greet(self) -> Sequence[float]:
        for _ in range(GREETINGS):
            time.sleep(SILENCE)
            try:
                return self._ask("H", (), "H")[1]
            except LinkError as error:
                failure = error
        raise LinkError(f"{failure}. Is the bridge sketch running there?")

    def _compare(self, version: float, *built: float) -> None:
        """A bridge may allow more than the rig's limits do, but not less."""
        rig, bridge = self.rig, f"the bridge on {self.serial}"
        sizes = len(rig.reading_names), len(rig.input_names)
        if built[:2] != sizes or (version, len(built)) not in ((1, 2), (2, 2 + 3 * sizes[1])):
            raise LinkError(f"{bridge} was written for another rig or release. {AGAIN}")
        if version == 1:
            unknown = "does not tell its limits and its safe input, so they cannot be checked"
            self.notices = (f"T{bridge[1:]} is of protocol 1, and {unknown}. {AGAIN}.",)
            return
        low, high, safe = np.reshape(built[2:], (3, -1))
        ours = np.vstack([rig.limits, rig.safe_input]).astype(np.float32)
        for j in np.flatnonzero((low > ours[0]) | (high < ours[1]) | (safe != ours[2])):
            raise LinkError(
                f"{bridge} was written for other limits: it keeps {rig.input_names[j]} from "
                f"{low[j]:g} to {high[j]:g}, with a safe input of {safe[j]:g}, and this rig has "
                f"{ours[0, j]:g} to {ours[1, j]:g}, and {ours[2, j]:g}. {AGAIN}"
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
