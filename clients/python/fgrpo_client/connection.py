import os
from pathlib import Path
from typing import Self

import grpc


class Connection:
    """A channel that connects at the first call, and again when it is lost. Threads may share it."""

    def __init__(
        self, address: str, *, token: str | None = None, tls: bool = False, ca: str | Path | None = None
    ) -> None:
        """
        `address` is HOST:PORT. `token` defaults to the variable FGRPO_TOKEN. `tls` trusts the public
        authorities, and `ca` the one in that PEM file.
        """
        token = (os.environ.get("FGRPO_TOKEN", "") if token is None else token).strip()
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        # Left alone, gRPC sends even loopback calls, and so the token, to the environment's web proxy.
        options = [("grpc.enable_http_proxy", 0)]
        if tls or ca is not None:
            credentials = grpc.ssl_channel_credentials(None if ca is None else Path(ca).read_bytes())
            self._channel = grpc.secure_channel(address, credentials, options)
        else:
            self._channel = grpc.insecure_channel(address, options)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
