"""A fork-aware FDK for mitosis-fn. It is this one file: copy it beside your function.

    import mitosis_fdk

    def hello(call):
        return {"hello": call.json()["name"]}

    mitosis_fdk.serve(hello)

All that runs before serve() runs once, and is in the seed that every call forks from.
In a workflow, a step finds the result of the step that it was forked from in
call.upstream: the very object, which nothing has serialised.
"""

import gc
import json
import os
import random
import socket
import sys
import traceback
from typing import Any, BinaryIO, Callable, Dict, Mapping, NoReturn, Optional, Tuple, Union

__all__ = ["Call", "Handler", "Response", "serve"]


class Call:
    """One call of a function, or one instance of a workflow's step."""

    def __init__(self, headers: Dict[str, str], body: bytes, upstream: Any) -> None:
        #: By names in lower case. A trigger's own are under fn-http-h-NAME.
        self.headers = headers
        self.body = body
        #: The result of the step that this one was forked from, or None.
        self.upstream = upstream
        #: The name of the step. It is empty outside a workflow.
        self.step = headers.get("fn-step", "")
        #: Which of the step's instances this is, from 0, and how many there are.
        self.index = int(headers.get("fn-step-index", 0))
        self.count = int(headers.get("fn-step-count", 1))

    def json(self) -> Any:
        """Decode the body. After a workflow's first step, that is the results of the
        upstream steps that this one was not forked from, by their names."""
        return json.loads(self.body) if self.body else None


class Response:
    """A result with headers, and with a status for the client of an HTTP trigger."""

    def __init__(self, body: Any, status: int = 200, headers: Optional[Mapping[str, str]] = None) -> None:
        self.body, self.status, self.headers = body, status, dict(headers or {})


#: Returns bytes, a string, a Response, or else something that JSON can hold. A result
#: that is only forked from may be any object.
Handler = Callable[[Call], Any]

_Message = Tuple[Dict[str, str], bytes]


def serve(handler: Union[Handler, Mapping[str, Handler]]) -> NoReturn:
    """Take calls for ever. Given a mapping, run the handler that has the step's name."""
    listener = _listen()
    upstream = None
    while True:
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as incoming:
            request = _read(incoming)
            if request is None:
                continue
            _reseed()
            call = Call(*request, upstream)
            try:
                result = _pick(handler, call.step)(call)
                uses = call.headers.get("fn-step-result", "send").split(",")
                headers, body = _encode(result, call) if "send" in uses else ({}, b"")
                if "keep" in uses:
                    ref = _fork()
                    if ref is None:  # This is a later step, whose call is yet to come.
                        upstream = result
                        continue
                    headers["fn-step-seed"] = ref
                status = 200
            except Exception:
                traceback.print_exc()
                status, headers, body = 502, {}, b""
            # The container is killed as soon as it has answered.
            sys.stdout.flush()
            sys.stderr.flush()
            _write(connection, status, headers, body)


def _listen() -> socket.socket:
    scheme, _, path = os.environ.get("FN_LISTENER", "").partition(":")
    if scheme != "unix":
        sys.exit("$FN_LISTENER is not unix:PATH; run this as a function of mitosis-fn")
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path + ".socket")
    listener.listen()
    _settle()
    # The link's arrival is the sign that the function is ready to be prepared.
    os.symlink(os.path.basename(path) + ".socket", path)
    return listener


def _settle() -> None:
    """Get ready to become a seed."""
    # Or each child would print it again.
    sys.stdout.flush()
    sys.stderr.flush()
    # A collection writes to every object, and so would copy all the pages.
    gc.freeze()


def _fork() -> Optional[str]:
    """Return twice: with a seed's ref, and in each child of that seed with None."""
    _settle()
    with socket.socket(socket.AF_UNIX) as node, node.makefile("rb") as answers:
        node.connect(os.environ["RUNM_FORK_SOCKET"])
        node.sendall(b'{"op":"prepare"}\n')
        answer: Dict[str, str] = json.loads(answers.readline())
    if "error" in answer:
        raise OSError("this step can't be forked from: " + answer["error"])
    return answer.get("ref")


def _reseed() -> None:
    """All children begin with their seed's generators, and would draw the same numbers."""
    random.seed(os.urandom(16))
    numpy_random = sys.modules.get("numpy.random")
    if numpy_random is not None:
        numpy_random.seed([random.getrandbits(32) for _ in range(4)])


def _pick(handler: Union[Handler, Mapping[str, Handler]], step: str) -> Handler:
    if callable(handler):
        return handler
    if step not in handler:
        raise LookupError(f"serve() was given no handler for the step {step!r}, only for {list(handler)}")
    return handler[step]


def _encode(result: Any, call: Call) -> _Message:
    response = result if isinstance(result, Response) else Response(result)
    if response.body is None:
        kind, body = "text/plain", b""
    elif isinstance(response.body, (bytes, bytearray, memoryview)):
        kind, body = "application/octet-stream", bytes(response.body)
    elif isinstance(response.body, str):
        kind, body = "text/plain; charset=utf-8", response.body.encode()
    else:
        kind, body = "application/json", json.dumps(response.body, allow_nan=False).encode()

    headers, prefix = {"content-type": kind}, ""
    if call.headers.get("fn-intent") == "httprequest":
        headers["fn-http-status"], prefix = str(response.status), "fn-http-h-"
    for name, value in response.headers.items():
        if any(c in name + value for c in "\r\n"):
            raise ValueError(f"the header {name!r} has a line break")
        name = name.lower()
        headers[name if name == "content-type" else prefix + name] = value
    return headers, body


def _read(incoming: BinaryIO) -> Optional[_Message]:
    """Read a request, which the gateway always sends with its length."""
    incoming.readline()
    headers: Dict[str, str] = {}
    for line in incoming:
        if line == b"\r\n":
            length = int(headers.get("content-length", 0))
            body = incoming.read(length)
            return (headers, body) if len(body) == length else None
        name, _, value = line.decode(errors="surrogateescape").partition(":")
        name, value = name.lower(), value.strip()
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    return None


def _write(connection: socket.socket, status: int, headers: Dict[str, str], body: bytes) -> None:
    headers.update({"content-length": str(len(body)), "connection": "close"})
    lines = [f"HTTP/1.1 {status} ", *(f"{name}: {value}" for name, value in headers.items()), "\r\n"]
    try:
        connection.sendall("\r\n".join(lines).encode(errors="surrogateescape") + body)
    except ConnectionError:
        pass  # The gateway has given up on the call.
