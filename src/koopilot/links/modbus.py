"""A link to the registers of a Modbus TCP device."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopilot import checks
from koopilot.checks import Array
from koopilot.errors import LinkError, SettingError
from koopilot.links.link import Link, library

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
    extremes: Array  # rows of inputs that must fit their registers: the limits, and the safe one

    def __post_init__(self) -> None:
        checks.whole("link.port", self.port, 1)
        checks.whole("link.unit", self.unit, 0)
        checks.positive("link.timeout", self.timeout)
        for register, values in zip(self.inputs, np.transpose(self.extremes).tolist(), strict=True):
            if register.table != "holding":
                raise SettingError("Only a holding register can be written.")
            for value in values:
                register.words(value)

    def open(self) -> None:
        client = library("pymodbus.client", "modbus").ModbusTcpClient
        self._client = client(self.modbus, port=self.port, timeout=self.timeout, retries=0)
        if not self._client.connect():
            raise LinkError(f"nothing answers at {self.modbus}, port {self.port}")

    def read(self) -> list[float]:
        found = []
        for one in self.states:
            read = getattr(self._client, f"read_{one.table}_registers")
            answer = read(one.address, count=one.count, device_id=self.unit)
            found.append(one.value(_accepted(answer, one).registers))
        return found

    def write(self, u: Array) -> None:
        for one, value in zip(self.inputs, u.tolist(), strict=True):
            words = one.words(value)
            _accepted(self._client.write_registers(one.address, words, device_id=self.unit), one)

    def close(self) -> None:
        self._client.close()


def _accepted(answer: Any, register: Register) -> Any:
    if answer.isError():
        code = answer.exception_code
        raise LinkError(
            f"the device refused register {register.address}, with exception code {code}"
        )
    return answer
