"""Compiles recorded StableHLO modules with jaxlib, runs them on the recorded inputs, and prints how far off each is."""

import json
import sys
from pathlib import Path

import jax
import ml_dtypes
import numpy as np
from jax.extend import backend as jax_backend
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib import xla_client

jax.config.update("jax_num_cpu_devices", 4)
folder = Path(sys.argv[1])
client = jax_backend.get_backend("cpu")


def read(tensor):
    dtype = ml_dtypes.bfloat16 if tensor["type"] == "bfloat16" else tensor["type"]
    return np.fromfile(folder / tensor["file"], dtype).reshape(tensor["shape"])


def distance(launch):
    devices = client.devices()[: launch["devices"]]
    mesh = Mesh(np.array(devices), ("devices",))
    options = xla_client.CompileOptions.ParseFromString((folder / launch["options"]).read_bytes())
    executable = client.compile_and_load(launch["module"], xla_client.DeviceList(tuple(devices)), options)

    def place(tensor):
        axes = ["devices" if axis == tensor.get("axis") else None for axis in range(len(tensor["shape"]))]
        return jax.device_put(read(tensor), NamedSharding(mesh, PartitionSpec(*axes)))

    results = executable.execute_sharded([place(tensor) for tensor in launch["inputs"]])
    worst = 0.0
    for tensor, shards in zip(launch["outputs"], results.disassemble_into_single_device_arrays(), strict=True):
        found = np.concatenate(shards, tensor["axis"]) if "axis" in tensor else np.asarray(shards[0])
        found, expected = found.astype(np.float64), read(tensor).astype(np.float64)
        worst = max(worst, np.abs(found - expected).max() / max(np.abs(expected).max(), 1e-2))
    return worst


launches = json.loads((folder / "launches.json").read_text())
print(json.dumps({"version": jax.__version__, "distances": [distance(launch) for launch in launches]}))
