"""Objects behind s3:// addresses, read by ranges."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from unspeckle.pipeline.errors import InputError, require
from unspeckle.pipeline.reading.locations.base import Stamp
from unspeckle.pipeline.reading.locations.remote import Remote
from unspeckle.pipeline.reading.locations.service import (
    Answer,
    RefusalError,
    Service,
    UnreachableError,
)

T = TypeVar("T")

# S3 gives these the status of a bad request, yet they pass.
_PASSING_CODES = ("RequestTimeout", "SlowDown", "Throttling")


def in_a_bucket(address: str, options: Mapping[str, Any]) -> Remote:
    """Give the object or prefix at an s3:// address."""
    require("s3fs", extra="s3", feature="Reading from s3://")
    bucket, _, key = address.partition("://")[2].partition("/")
    if not bucket or {"@", ":", "?"} & set(bucket) or "=" in key.partition("?")[2]:
        raise InputError(
            "An s3:// input is s3://BUCKET/PATH, with no key or query in it. "
            "Give credentials in the environment, or as storage_options."
        )
    options = {name: value for name, value in options.items() if name != "headers"}
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1"):
        options.setdefault("anon", True)
    return Remote(key.strip("/"), service=_Bucket(bucket, options))


class _Bucket(Service):
    remedy = "Check the credentials and the endpoint: the AWS_* variables, or storage_options."

    def __init__(self, bucket: str, options: dict[str, Any]) -> None:
        super().__init__(f"s3://{bucket}")
        self._bucket, self._options = bucket, options

    def get(self, key: str, byte_range: str | None) -> Answer:
        from fsspec.asyn import sync

        def request(client: Any) -> Answer:
            span = {"Range": byte_range} if byte_range else {}
            got = client.call_s3(
                "get_object", Bucket=self._bucket, Key=key, **span, **client.req_kw
            )
            data = sync(client.loop, got["Body"].read)
            return Answer.of(data, got.get("ContentRange"), got.get("ETag"))

        return self._ask(request)

    def list(self, prefix: str, *, deep: bool, most: int) -> dict[str, Stamp]:
        def request(client: Any) -> dict[str, Stamp]:
            query = {"Bucket": self._bucket, "Prefix": prefix, "MaxKeys": min(most, 1000)}
            query |= client.req_kw | ({} if deep else {"Delimiter": "/"})
            found: dict[str, Stamp] = {}
            while True:
                page = client.call_s3("list_objects_v2", **query)
                for item in page.get("Contents", ()):
                    found[item["Key"]] = Stamp(item["Size"], item.get("ETag", "").strip('"'))
                found |= {item["Prefix"]: Stamp(0, "") for item in page.get("CommonPrefixes", ())}
                if not page.get("IsTruncated") or len(found) >= most:
                    return found
                query["ContinuationToken"] = page["NextContinuationToken"]

        return self._ask(request)

    def _ask(self, request: Callable[[Any], T]) -> T:
        import s3fs
        from botocore.exceptions import NoCredentialsError

        # Patience is the caller's; botocore's own would multiply it.
        config = {"retries": {"total_max_attempts": 1}, **self._options.get("config_kwargs", {})}
        try:
            return request(s3fs.S3FileSystem(**self._options | {"config_kwargs": config}))
        except NoCredentialsError:
            if not self._options.get("anon"):
                self._options = self._options | {"anon": True}  # The bucket may be public.
                return self._ask(request)
            fault: Exception = RefusalError(403)
        except Exception as error:
            fault = self._classified(error)
        raise fault

    def _classified(self, error: Exception) -> Exception:
        """Tell a refusal from a fault of the network and from one in the settings."""
        import aiohttp
        from botocore import exceptions as boto

        if isinstance(cause := error.__cause__, boto.ClientError):
            if cause.response["Error"].get("Code") in _PASSING_CODES:
                return RefusalError(503)
            return RefusalError(cause.response["ResponseMetadata"]["HTTPStatusCode"])
        if isinstance(error, boto.ConnectionError):
            reason = error.kwargs.get("error")
            if isinstance(reason, aiohttp.ClientConnectorError | TimeoutError):
                return UnreachableError("no connection to the store")
        broken = boto.ConnectionError, boto.HTTPClientError, boto.IncompleteReadError
        if isinstance(error, (*broken, aiohttp.ClientError, OSError)):
            return ConnectionError("the connection kept breaking")
        return InputError(f"{self.root} cannot be used ({type(error).__name__}). {self.remedy}")
