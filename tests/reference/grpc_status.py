"""Asks the coordinator at the given address for its health and status, knowing it only by reflection."""

import json
import sys

import grpc
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

SERVICE = "fgrpo.v1.Coordinator"
TIMEOUT_SECONDS = 60


def ask(channel: grpc.Channel, name: str, service: str = SERVICE) -> object:
    """The method's answer to an empty request; of a stream, the first."""
    pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    method = pool.FindServiceByName(service).methods_by_name[name]
    reply = message_factory.GetMessageClass(method.output_type)
    path = f"/{service}/{name}"
    if method.server_streaming:
        data = next(channel.unary_stream(path)(b"", timeout=TIMEOUT_SECONDS))
    else:
        data = channel.unary_unary(path)(b"", timeout=TIMEOUT_SECONDS)
    return json_format.MessageToDict(reply.FromString(data), always_print_fields_with_no_presence=True)


def main(address: str) -> None:
    with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=TIMEOUT_SECONDS)
        serving = health.status == health_pb2.HealthCheckResponse.SERVING
        answers = {name: ask(channel, name) for name in ("GetStatus", "WatchStatus")}
        answers["Check"] = ask(channel, "Check", "grpc.health.v1.Health")
        print(json.dumps({"serving": serving, **answers}))


if __name__ == "__main__":
    main(*sys.argv[1:])
