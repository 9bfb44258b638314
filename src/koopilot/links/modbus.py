"""A link to the registers of a Modbus TCP device."""

import ipaddress
import logging
import re
import socket
import struct
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError, SettingError
from koopilot.links.envelope import Envelope
from koopilot.links.link import Link, check_levels, library, on_levels

ILLEGAL_FUNCTION = 1  # an exception code
FORMS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}


@dataclass(frozen=True, kw_only=True)
class Register:
    """Its value in the plant's units is scale × what it holds + offset. Addresses count from 0."""

    address: int
    table: str = "holding"
    type: str = "int16"
    scale: float = 1.0
    offset: float = 0.0
    low_word_first: bool = False

    def __post_init__(self) -> None:
        checks.whole("A register's address", self.address, 0)
        checks.choice("A register's table", self.table, ("holding", "input"))
        checks.choice("A register's type", self.type, FORMS)
        checks.flag("A register's low_word_first", self.low_word_first)
        if not checks.vector("A register's scale and offset", [self.scale, self.offset], 2)[0]:
            raise SettingError("A register's scale must not be zero.")

    @property
    def count(self) -> int:
        return struct.calcsize(FORMS[self.type]) // 2

    def value(self, words: list[int]) -> float:
        held = struct.pack(f">{self.count}H", *words[:: -1 if self.low_word_first else 1])
        return self.scale * struct.unpack(FORMS[self.type], held)[0] + self.offset

    def words(self, value: float) -> list[int]:
        raw = (value - self.offset) / self.scale
        try:
            held = struct.pack(FORMS[self.type], raw if self.type == "float32" else round(raw))
        except (struct.error, OverflowError):
            raise SettingError(
                f"Register {self.address}, as {self.type}, cannot hold {value:g}."
            ) from None
        return list(struct.unpack(f">{self.count}H", held))[:: -1 if self.low_word_first else 1]


@dataclass(kw_only=True)
class ModbusLink(Link):
    modbus: str  # the host
    port: int = 502
    unit: int = 1
    timeout: float = 1.0
    states: list[Register]
    inputs: list[Register]
    rig: Envelope

    def __post_init__(self) -> None:
        checks.whole("link.port", self.port, 1)
        checks.whole("link.unit", self.unit, 0)
        checks.positive("link.timeout", self.timeout)
        self._seconds, self._singly = min(self.timeout, self.rig.longest_answer), False
        taken: dict[int, str] = {}
        for j, (one, name) in enumerate(zip(self.inputs, self.rig.input_names, strict=True)):
            if one.table != "holding":
                raise SettingError("Only a holding register can be written.")
            for address in range(one.address, one.address + one.count):
                if taken.setdefault(address, name) != name:
                    raise SettingError(f"{taken[address]} and {name} share register {address}.")
            low, high = self.rig.limits[:, j].tolist()
            for value in (low, high, self.rig.safe_input[j]):
                one.words(value)
            if one.type != "float32":
                slowest = np.abs(self.rig.rates[:, j]).min()
                check_levels(
                    f"Register {one.address}, as {one.type},", one.scale, low, high, slowest
                )

    def open(self) -> None:
        client = library("pymodbus.client", "modbus").ModbusTcpClient
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # its errors are raised too
        self._claim()
        self._client = client(self.modbus, port=self.port, timeout=self._seconds, retries=0)
        if not self._client.connect():
            self._lock.release()
            raise LinkError(f"nothing answers at {self.modbus}, port {self.port}")

    def read(self) -> list[float]:
        found = []
        for one in self.states:
            answer = self._ask(f"read_{one.table}_registers", one.address, count=one.count)
            found.append(one.value(_accepted(answer, one).registers))
        return found

    def write(self, u: Array) -> None:
        """Every register is tried, so that one cannot keep the safe input from another."""
        errors = []
        for one, value in zip(self.inputs, u.tolist(), strict=True):
            try:
                _accepted(self._written(one, one.words(value)), one)
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def nearest(self, u: Array, low: Array, high: Array) -> Array:
        return np.array(
            [
                value if one.type == "float32" else on_levels(value, one.scale, one.offset, *sides)
                for one, value, *sides in zip(self.inputs, u, low, high, strict=True)
            ]
        )

    def close(self) -> None:
        self._client.close()
        self._lock.release()

    def _claim(self) -> None:
        """Modbus lets anyone write, so the commands on this computer keep each other out."""
        if not hasattr(self, "_lock"):
            address = socket.getaddrinfo(self.modbus, self.port)[0][4][0]
            host = "loopback" if ipaddress.ip_address(address).is_loopback else str(address)
            name = re.sub(r"\W", "_", f"koopilot_modbus_{host}_{self.port}_{self.unit}")
            self._lock = FileLock(Path(gettempdir(), name), mode=0o666, thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise LinkError(
                f"another command is driving {self.modbus}, port {self.port}, unit {self.unit}"
            ) from None

    def _written(self, register: Register, words: list[int]) -> Any:
        """By function 16, or by 06 on a device that has no other."""
        if not self._singly:
            answer = self._ask("write_registers", register.address, words)
            if not (answer.isError() and answer.exception_code == ILLEGAL_FUNCTION):
                return answer
            self._singly = True
        if len(words) > 1:
            raise LinkError(
                f"the device writes one register at a time, which would tear the {register.type} "
                f"at {register.address}. Use a type of 16 bits"
            )
        return self._ask("write_register", register.address, words[0])

    def _ask(self, function: str, *given: Any, **named: Any) -> Any:
        """A connection that the device has closed fails at once, and is then made again."""
        request, began = getattr(self._client, function), time.monotonic()
        try:
            return request(*given, device_id=self.unit, **named)
        except Exception:
            self._client.close()  # or a late answer would be taken for the next one
            if time.monotonic() - began > self._seconds / 2:
                raise
        return request(*given, device_id=self.unit, **named)


def _accepted(answer: Any, register: Register) -> Any:
    if answer.isError():
        code = answer.exception_code
        raise LinkError(
            f"the device refused register {register.address}, with exception code {code}"
        )
    return answer
