"""Compile for an NVIDIA H100, with no GPU present, and count what the inner loop would do on it.

These are counts, not speeds. The one argument is a file with XLA's target configuration for the device.
"""

import math
import os
import re
from collections import Counter

os.environ["JAX_PLATFORMS"] = "cpu"


GTOL = 1e-4
_COMPUTATION = re.compile(r"^(?:ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.S | re.M)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%[\w.\-]+ = (.*?) ([a-z][\w\-]*)\((.*)$", re.M)
_FREE = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}

Program = dict[
    str, list[tuple[str, ...]]
]  # for each computation, its instructions' types, names and the rest


def named(attribute: str, text: str) -> list[str]:
    found = re.search(attribute + r"=(\{[^}]*\}|%[\w.\-]+)", text)
    return re.findall(r"%([\w.\-]+)", found[1]) if found else []


def size_in_bytes(array_type: str) -> int:
    name, shape = re.findall(r"([a-z]+\d*)\[([\d,]*)\]", array_type)[0]
    bits = int(re.sub(r"\D", "", name) or 8)
    return bits // 8 * math.prod(int(length) for length in shape.split(",") if length)


def count(program: Program, name: str) -> Counter[str]:
    """Count one run of a computation. A branch takes its dearest side, and an open loop makes one pass."""
    total: Counter[str] = Counter()
    for array_type, operation, rest in program[name]:
        if operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            parts = (
                named("body", rest) * int(known[1])
                if known
                else named("(?:body)", rest) + named("condition", rest)
            )
            total["round trips"] += not known
        elif operation == "conditional":
            sides = named("branch_computations", rest) or named("true_computation", rest) + named(
                "false_computation", rest
            )
            parts = [max(sides, key=lambda side: count(program, side)["launches"])]
            total.update({"round trips": 1, "branches": 1})
        elif operation == "call":
            parts = named("to_apply", rest)
        else:
            parts = []
            total["launches"] += operation not in _FREE
            total["copied"] += size_in_bytes(array_type) if operation == "copy" else 0
            inner = program[named("calls", rest)[0]] if operation == "fusion" else []
            # A fusion that holds nothing but copies is one too.
            if inner and {each[1] for each in inner} <= _FREE | {"copy"}:
                total["copied"] += sum(size_in_bytes(each[0]) for each in inner if each[1] == "copy")
            total["evaluations"] += "the_objective" in rest and False
        for part in parts:
            total.update(count(program, part))
    return total
