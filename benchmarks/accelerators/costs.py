"""What a compiled batch would cost, read from the text of its HLO.

The cost is the bytes that its kernels read and write, with no allowance for caches.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

NAME = r"%([\w.-]+)"
INSTRUCTION = re.compile(rf"^ +(?:ROOT )?{NAME} = (.+?) ([a-z][\w-]*)\(([^)]*)\)(.*)$", re.M)
CONTROL_FLOW = {"while", "conditional", "call"}
BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


class Instruction(NamedTuple):
    shape: str
    opcode: str
    operands: str
    attributes: str

    def callees(self) -> list[str]:
        """The computations that it runs, other than a loop's condition."""
        fields = r"(?:calls|body|to_apply|\w+_computations?)=(%[\w.-]+|\{[^}]*\})"
        return re.findall(NAME, " ".join(re.findall(fields, self.attributes)))

    def num_bytes(self) -> int:
        total = 0
        for dtype, dims in re.findall(r"([a-z]+\d*)\[([\d,]*)\]", self.shape):
            bits = int(re.sub(r"\D", "", dtype) or 8)
            total += bits // 8 * math.prod(map(int, re.findall(r"\d+", dims)))
        return total


class Costs(NamedTuple):
    iteration: float  # one pass through the main loop
    rest: float  # every other block once, or as often as the compiler knows that it runs

    def of_batch(self, num_iterations: int) -> float:
        return num_iterations * self.iteration + self.rest


class _Module:
    def __init__(self, text: str) -> None:
        self._computations = {}
        for entry, name, body in re.findall(rf"^(ENTRY )?{NAME} \(.*\{{\n((?: .*\n)+)", text, re.M):
            found = {own: Instruction(*rest) for own, *rest in INSTRUCTION.findall(body)}
            self._computations["entry" if entry else name] = found

    def cost(self, name: str) -> float:
        """The cost of one pass through a computation, with those that it runs."""
        instructions, total = self._computations[name], 0.0
        for each in instructions.values():
            if each.opcode in CONTROL_FLOW:
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                total += (int(known[1]) if known else 1) * sum(map(self.cost, each.callees()))
            elif each.opcode not in BOOKKEEPING and not each.opcode.endswith(("-start", "-done")):
                operands = map(instructions.get, set(re.findall(NAME, each.operands)))
                total += sum(x.num_bytes() for x in (each, *operands) if x)
        return total

    def _holds(self, name: str, opcode: str) -> bool:
        """Whether the computation's own kernels have such an operation."""
        kernels = [x for x in self._computations[name].values() if x.opcode not in CONTROL_FLOW]
        inner = (callee for kernel in kernels for callee in kernel.callees())
        return any(x.opcode == opcode for x in kernels) or any(
            self._holds(x, opcode) for x in inner
        )

    def loops_with(self, opcode: str, name: str = "entry") -> Iterator[str]:
        """The bodies of the loops that have such an operation, in order and innermost first."""
        for each in self._computations[name].values():
            for callee in each.callees() if each.opcode in CONTROL_FLOW else ():
                yield from self.loops_with(opcode, callee)
                if each.opcode == "while" and self._holds(callee, opcode):
                    yield callee


def read(text: str) -> Costs:
    """The costs of a batch of spots, whose main loop is the first that takes an exponential."""
    module = _Module(text)
    iteration = module.cost(next(module.loops_with("exponential")))
    return Costs(iteration, module.cost("entry") - iteration)
