"""Files behind http:// and https:// addresses, read by ranges."""

import base64
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from unspeckle.pipeline.errors import InputError, require
from unspeckle.pipeline.reading.locations.base import without_secrets
from unspeckle.pipeline.reading.locations.blocks import CACHE_BYTES
from unspeckle.pipeline.reading.locations.remote import Remote
from unspeckle.pipeline.reading.locations.service import (
    Answer,
    RefusalError,
    Service,
    UnreachableError,
)

_SILENCE = 60
_AS_TYPED = "/%:@!$&'()*+,;=?"


def on_the_web(address: str, options: Mapping[str, Any]) -> Remote:
    """Split an address into what may be shown and what must stay secret."""
    require("aiohttp", extra="s3", feature="Reading from the web")
    try:
        url = urlsplit(address)
        is_sound = bool(url.hostname) and url.port != 0
    except ValueError:
        is_sound = False
    if not is_sound:
        raise InputError("The input's address has no valid host and port. Check it.")
    headers = dict(options.get("headers") or {})
    if url.username is not None:
        login = unquote(f"{url.username}:{url.password or ''}").encode()
        headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
    root, typed = f"{url.scheme}://{url.netloc.rpartition('@')[2]}", url.path.strip("/")
    return Remote(unquote(typed), service=_Host(root, typed, url.query, headers))


class _Host(Service):
    remedy = "Check its login or signature, which may have expired."

    def __init__(self, root: str, typed_path: str, query: str, headers: dict[str, str]) -> None:
        super().__init__(root)
        # A signature covers the path as it was spelt.
        self._spellings = {unquote(typed_path): quote(typed_path, _AS_TYPED)}
        self._query = f"?{quote(query, _AS_TYPED)}" if query else ""
        self._headers = headers

    def get(self, key: str, byte_range: str | None) -> Answer:
        import aiohttp
        from fsspec.asyn import sync
        from fsspec.implementations.http import HTTPFileSystem

        # It keeps a session for the process. Proxies and .netrc come from the environment.
        client = HTTPFileSystem(encoded=True, client_kwargs={"trust_env": True})
        try:
            return sync(client.loop, self._get, client, key, byte_range)
        except aiohttp.ClientConnectorError as error:
            reason = without_secrets(str(error.os_error))
            fault: Exception = UnreachableError(f"no connection to the host ({reason})")
        except aiohttp.TooManyRedirects:
            fault = RefusalError(401)  # A login page and the file send us to each other.
        except (aiohttp.ClientError, TimeoutError):
            fault = ConnectionError("the connection kept breaking")
        except InputError:
            raise
        except ValueError:
            fault = InputError(f"No request can be made for {self.root}/{key}. Check its headers.")
        raise fault

    async def _get(self, client: Any, key: str, byte_range: str | None) -> Answer:
        import aiohttp

        url = client.encode_url(f"{self.root}/{self._spellings.get(key, quote(key))}{self._query}")
        headers = {**self._headers, "Accept-Encoding": "identity"}
        if byte_range:
            headers["Range"] = byte_range
        timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE / 4, sock_read=_SILENCE)
        session = await client.set_session()
        async with session.get(url, headers=headers, timeout=timeout) as response:
            if response.status not in (200, 206):
                raise RefusalError(response.status)
            data = bytearray()
            async for piece in response.content.iter_any():
                data += piece
                is_large = max(len(data), response.content_length or 0) > CACHE_BYTES
                if is_large and byte_range and response.status == 200:
                    raise InputError(
                        f"The server of {self.root}/{key} gives only whole files, and this one has "
                        f"more than {CACHE_BYTES // 2**20} MiB. Download it first."
                    )
            told = response.headers
            version = told.get("ETag") or told.get("Last-Modified")
            return Answer.of(bytes(data), told.get("Content-Range"), version)
