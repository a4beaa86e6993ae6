"""Prints, as JSON, what TensorBoard reads from a folder, or what Prometheus's parser reads from standard input."""

import json
import sys

from prometheus_client.parser import text_string_to_metric_families
from tensorboard.backend.event_processing import event_accumulator  # type: ignore[import-untyped]

if sys.argv[1] == "tensorboard":
    events = event_accumulator.EventAccumulator(sys.argv[2], size_guidance={"scalars": 0}).Reload()
    scalars = {
        tag: [{"step": one.step, "value": repr(one.value), "time": one.wall_time} for one in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
    }
    print(json.dumps(scalars))
else:
    samples = [
        {
            "name": sample.name,
            "type": family.type,
            "labels": sample.labels,
            "value": repr(sample.value),
        }
        for family in text_string_to_metric_families(sys.stdin.read())
        for sample in family.samples
    ]
    print(json.dumps(samples))
