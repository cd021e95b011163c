"""HTTP with retries: JSON answers, and a remote file of which only the parts that are read are fetched."""

import io
import json
import re
import time
from collections.abc import Mapping
from typing import Any

import requests

from enmap_nb import __version__
from enmap_nb.errors import ProductError

ATTEMPTS = 4
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0  # s; it doubles with each attempt, unless the server names one
TIMEOUT = 10.0, 60.0  # s, to connect and between bytes
BLOCK = 2**16  # bytes


class Client:
    """`remedy` ends the message of every failure."""

    def __init__(self, remedy: str) -> None:
        self.remedy = remedy
        self._session = requests.Session()
        self._session.headers["User-Agent"] = f"enmap-nb/{__version__}"

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def failure(self, url: str, cause: str) -> ProductError:
        # A query may hold a token.
        return ProductError(f"{url.partition('?')[0]} could not be read: {cause}. {self.remedy}")

    def json(self, url: str, query: Mapping[str, Any] | None = None, body: Any = None) -> Any:
        """The answer to a GET, or to a POST if there is a `body`."""
        response = self.request("GET" if body is None else "POST", url, params=query, json=body)
        try:
            return json.loads(response.content)
        except (ValueError, RecursionError):
            raise self.failure(url, "the answer is not JSON") from None

    def request(self, method: str, url: str, **options: Any) -> requests.Response:
        """A whole answer. What may pass (429, 5xx, a broken transfer, no connection) is tried again."""
        if not is_address(url):
            raise self.failure(url, "it is no http or https address")
        for attempt in range(ATTEMPTS):
            pause = FIRST_PAUSE * 2**attempt
            try:
                response = self._session.request(method, url, timeout=TIMEOUT, **options)
            except requests.exceptions.SSLError:
                raise self.failure(url, "there is no trusted connection to the server") from None
            except requests.Timeout:
                cause = "the server does not answer"
            except requests.ConnectionError:
                cause = "there is no connection"
            except (requests.exceptions.ChunkedEncodingError, requests.exceptions.ContentDecodingError):
                cause = "the transfer broke off"
            except (requests.RequestException, ValueError):
                raise self.failure(url, "the address leads nowhere") from None
            else:
                if response.ok:
                    return response
                cause = f"HTTP status {response.status_code}"
                if response.status_code < 500 and response.status_code not in (408, 429):
                    break
                if (asked := response.headers.get("Retry-After", "")).isdecimal():
                    pause = min(float(asked), LONGEST_PAUSE)
            time.sleep(pause if attempt < ATTEMPTS - 1 else 0)
        raise self.failure(url, cause)


def is_address(url: object) -> bool:
    return isinstance(url, str) and re.match(r"(?i)https?://[^/\s]", url) is not None


class RemoteFile:
    """A file behind HTTP range requests, for `rasterio.open(name, opener=file.open)`.

    GDAL cannot pass an exception on, so a failed read gives no bytes and leaves its `error` here.
    """

    NAME = "remote.tif"

    def __init__(self, client: Client, url: str) -> None:
        self._client, self._url = client, url
        self._blocks: dict[int, bytes] = {}
        self.error: ProductError | None = None
        self.size = -1
        self._fetch(0, 1)

    def open(self, name: str, mode: str = "rb") -> io.RawIOBase:
        if name != self.NAME:
            raise FileNotFoundError(name)  # GDAL looks for side files
        return _Cursor(self)

    def read(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        numbers = range(start // BLOCK, -(-stop // BLOCK))
        if start >= stop or self.error:
            return b""
        if missing := [number for number in numbers if number not in self._blocks]:
            try:
                self._fetch(missing[0], missing[-1] + 1)
            except ProductError as error:
                self.error = error
                return b""
        return b"".join(self._blocks[number] for number in numbers)[start % BLOCK :][: stop - start]

    def _fetch(self, first: int, stop: int) -> None:
        headers = {"Range": f"bytes={first * BLOCK}-{stop * BLOCK - 1}", "Accept-Encoding": "identity"}
        response = self._client.request("GET", self._url, headers=headers)
        content = response.content
        if response.status_code != 206:  # a server without ranges gives all
            first, size = 0, len(content)
        else:
            found = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            start, size = map(int, found.groups()) if found else (-1, 0)
            if (start, start + len(content)) != (first * BLOCK, min(stop * BLOCK, size)):
                raise self._client.failure(self._url, "the server gave other bytes than were asked for")
        if self.size not in (-1, size):
            raise self._client.failure(self._url, "it changed while it was read")
        self.size = size
        self._blocks |= {
            first + at // BLOCK: content[at : at + BLOCK] for at in range(0, len(content), BLOCK)
        }


class _Cursor(io.RawIOBase):
    def __init__(self, file: RemoteFile) -> None:
        self._file, self._at = file, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        content = self._file.read(self._at, self._file.size if size < 0 else self._at + size)
        self._at += len(content)
        return content
