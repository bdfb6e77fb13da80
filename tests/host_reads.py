"""A solve on four CPU devices that prints, as JSON, each array that the host read.

JAX's transfer guard ignores reads from a CPU, and NumPy reads an array on one device through a
buffer that Python cannot watch. An array on several devices must go through its methods.
"""

import json
import traceback

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 4)

from conftest import small, wave  # noqa: E402

import dbr_jax as dbr  # noqa: E402
from dbr_jax.runtime.devices import Layout  # noqa: E402

READERS = "__array__ __bool__ __float__ __int__ __index__ __format__ __str__ item tolist".split()  # noqa: SIM905
reads = []


def watched(method):
    def read(array, *arguments, **named):
        stack = traceback.extract_stack()[:-1]
        allowed = jax.config.jax_transfer_guard_device_to_host == "allow"
        caller = next((frame for frame in stack[::-1] if "/dbr_jax/" in frame.filename), stack[-1])
        reads.append(
            {
                "asked": allowed or any(frame.name == "device_get" for frame in stack),
                "of_paths": not array.is_fully_replicated,
                "place": f"{caller.filename}:{caller.lineno}",
            }
        )
        return method(array, *arguments, **named)

    return read


def reads_of(action):
    reads.clear()
    with jax.transfer_guard("disallow"):
        action()
    return list(reads)


number = Layout(tuple(jax.devices())).put(np.float32(1))
for name in READERS:
    setattr(type(number), name, watched(getattr(type(number), name)))

ways = (np.asarray, np.isfinite, float, bool, "{:.1f}".format, jax.device_get)
report = {"controls": [reads_of(lambda way=way: way(number)) for way in ways]}
equation = wave()
for name, steps in (("short", 8), ("long", 16)):
    report[name] = reads_of(lambda steps=steps: dbr.solve(equation, small(steps=steps)))
print(json.dumps(report))
