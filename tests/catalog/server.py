"""A STAC catalogue and a store of files on the loopback interface, which fail when they are told to."""

import json
import re
import socket
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit


class Server(ThreadingHTTPServer):
    """items : what a search finds; it heeds only `ids`       files : contents by path
    faults : a status, `cut`, `page` or None for each of the next requests
    paging : how the next page is asked for: GET, POST, `merge`, or `loop` for the same page again
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.items, self.files, self.faults, self.paging, self.page = [], {}, [], "GET", 2
        self.requests, self.queries, self.sent = [], [], 0

    def recorded(self, file):
        """A real service's answer, with every address leading here."""
        return json.loads(re.sub(r"(https?|s3)://[^/\"]+", self.url, file.read_text()))

    def answer(self, query):
        self.queries.append(query)
        items = [item for item in self.items if item["id"] in query.get("ids", item["id"])]
        first = int(query.get("token", 0))
        token = {"token": first + self.page * (self.paging != "loop")}
        link = {"rel": "next", "href": f"{self.url}/search?{urlencode(query | token)}"}
        if self.paging in ("POST", "merge"):
            merge = self.paging == "merge"
            link |= {"href": f"{self.url}/search", "method": "POST", "merge": merge}
            link["body"] = token if merge else query | token
        links = [link] if first + self.page < len(items) else []
        return json.dumps({"features": items[first : first + self.page], "links": links}).encode()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.do_GET(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def do_GET(self, body=None):
        server, address = self.server, urlsplit(self.path)
        server.requests.append(address.path)
        fault = server.faults.pop(0) if server.faults else None
        status, headers, content = 200, {}, server.files.get(address.path)
        if isinstance(fault, int):
            status, headers, content = fault, {"Retry-After": "7"} if fault == 429 else {}, b""
        elif fault == "page":
            content = b"<html>Please sign in</html>"
        elif address.path == "/search":
            content = server.answer(body or dict(parse_qsl(address.query)))
        elif content is None:
            status, content = 404, b""
        elif span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            first, last = int(span[1]), min(int(span[2]), len(content) - 1)
            headers = {"Content-Range": f"bytes {first}-{last}/{len(content)}"}
            status, content = 206, content[first : last + 1]
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(content)}.items():
            self.send_header(name, value)
        self.end_headers()
        server.sent += len(content)
        self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    def log_message(self, *_):
        pass


def closed_port():
    """An address at which nothing listens."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"http://127.0.0.1:{probe.getsockname()[1]}"
