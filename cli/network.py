"""`serve` and `sync`. A single sync exits with 0 only if each side has stored all the other had."""

import logging
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Final

import click

from ..node.net.link import Link
from ..node.node import Node
from ..node.sync.policy import Policy, ReadOnly, SharedSecret
from ..node.sync.status import LinkStatus
from ..proto.errors import SyncError
from ..proto.limits import MAX_CONNECTIONS
from .credentials import FILE, ca_option, client_tls, read_token, server_tls, token_option
from .database import db_argument, open_node
from .output import counted, json_option, print_json, print_line, progress, without_passwords
from .signals import until_stopped

DEFAULT_PORT: Final = 7470
_POLL_SECONDS: Final = 0.1
_MAX_CONNECTIONS_PER_SYNC: Final = 5
_HEARTBEATS_PER_TIMEOUT: Final = 3

_verbose_option = click.option(
    "-v", "--verbose", count=True, help="Log connections to standard error; twice for more."
)


@click.command("serve")
@db_argument
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=DEFAULT_PORT,
    show_default=True,
    help="0 takes a free one.",
)
@click.option("--peer", "peers", multiple=True, metavar="URL", help="Also sync with this node.")
@token_option
@click.option("--peer-token-file", type=FILE, help="The token for each --peer, if it differs.")
@click.option("--read-only", is_flag=True, help="Take no writes from nodes that connect.")
@click.option("--tls-cert", type=FILE, help="Serve wss:// with this PEM certificate chain.")
@click.option("--tls-key", type=FILE, help="Its private key, unless that is in the same file.")
@ca_option
@click.option("--insecure", is_flag=True, help="Listen beyond loopback even without a token.")
@click.option(
    "--max-connections", type=click.IntRange(1), default=MAX_CONNECTIONS, show_default=True
)
@_verbose_option
@json_option
def serve_command(
    db: str,
    host: str,
    port: int,
    peers: Sequence[str],
    token_file: str | None,
    peer_token_file: str | None,
    read_only: bool,
    tls_cert: str | None,
    tls_key: str | None,
    ca_file: str | None,
    insecure: bool,
    max_connections: int,
    verbose: int,
    as_json: bool,
) -> None:
    """Let other nodes sync with a database.

    Prints its URL, and runs until Ctrl-C or SIGTERM. With a token, only nodes that have it may
    connect. DB is created if it is missing. GET /healthz answers load balancers.
    """
    _start_logging(verbose, quietest=logging.WARNING)
    token = read_token(token_file)
    peer_token = read_token(peer_token_file) if peer_token_file else token
    tls, trust = server_tls(tls_cert, tls_key), client_tls(ca_file)
    with until_stopped(), open_node(db, create=True) as node:
        server = node.serve(
            host,
            port,
            policy=_policy(token, read_only),
            ssl=tls,
            insecure=insecure,
            max_connections=max_connections,
        )
        links = [
            node.connect(url, token=peer_token, ssl=trust if url.startswith("wss:") else None)
            for url in dict.fromkeys(peers)
        ]
        with suppress(KeyboardInterrupt):  # From here a stop is no failure, so a new DB stays.
            if as_json:
                print_json({"url": server.url})
            else:
                print_line(f"listening on {server.url}")
            for status in _news(links, traffic=False):
                print_line(_sentence(status), stderr=True)


def _policy(token: str | None, read_only: bool) -> Policy | None:
    if token is None:
        return ReadOnly() if read_only else None
    return SharedSecret(read_only=[token]) if read_only else SharedSecret(token)


@click.command("sync")
@db_argument
@click.argument("url")
@click.option("--watch", is_flag=True, help="Stay in sync, and reconnect, until stopped.")
@click.option(
    "--discard-refused", is_flag=True, help="Undo here what the peer refuses, and all built on it."
)
@token_option
@ca_option
@click.option(
    "--timeout",
    type=click.FloatRange(0, 86400, min_open=True),
    default=30,
    show_default=True,
    metavar="SECONDS",
    help="How long the peer may be silent. A transfer may take any time.",
)
@_verbose_option
@json_option
def sync_command(
    db: str,
    url: str,
    watch: bool,
    discard_refused: bool,
    token_file: str | None,
    ca_file: str | None,
    timeout: float,
    verbose: int,
    as_json: bool,
) -> None:
    """Exchange changes with the node at URL.

    Exits with 0 once each side has stored all that the other had, and with 1 if the peer cannot
    be reached, turns this node away or refuses a transaction. DB is created if it is missing.
    """
    _start_logging(verbose, quietest=logging.ERROR)  # The command itself reports refusals.
    token, trust = read_token(token_file), client_tls(ca_file)

    def connect(node: Node) -> Link:
        heartbeat = timeout / _HEARTBEATS_PER_TIMEOUT
        return node.connect(url, token=token, ssl=trust, heartbeat=heartbeat)

    def report(status: LinkStatus) -> None:
        if as_json:
            print_json(_status_json(status))
        else:
            print_line(_sentence(status))

    if watch and discard_refused:
        raise click.UsageError("--discard-refused is for a single sync, not for --watch")
    if watch:
        with until_stopped(), open_node(db, create=True) as node, suppress(KeyboardInterrupt):
            for status in _news([connect(node)], traffic=True):
                report(status)
    else:
        with open_node(db, create=True) as node:
            report(_sync_once(node, connect(node), timeout, discard_refused))


def _sync_once(node: Node, link: Link, timeout: float, discard_refused: bool) -> LinkStatus:
    """Wait for the link under a progress bar. The result has the traffic of all its connections.

    A peer that has never answered is given up at once. One that breaks off is dialled again.
    """

    def finish() -> LinkStatus:
        if discard_refused and (discarded := link.discard_refused()):
            click.echo(f"discarded {counted(len(discarded), 'refused event')}", err=True)
        return link.wait_synced()

    connections: dict[int, LinkStatus] = {}
    last_up, most_pending = time.monotonic(), 0
    # The link closes before the pool does, which ends the wait in the pool's thread.
    with ThreadPoolExecutor(1) as pool, link, progress() as bar:
        task = bar.add_task("connecting", total=None)
        synced = pool.submit(finish)
        while not wait([synced], _POLL_SECONDS).done:
            counters, status = node.counters, link.status
            if status.state == "syncing":
                last_up = time.monotonic()
                most_pending = max(most_pending, status.pending)
            if status.state != "connecting":
                connections[counters.get("connections", 0)] = status
            if status.last_error and (
                not counters.get("bytes_received")
                or counters.get("connections", 0) > _MAX_CONNECTIONS_PER_SYNC
                or time.monotonic() - last_up > timeout
            ):
                raise SyncError(status.last_error)
            done = status.events_received + max(most_pending - status.pending, 0)
            total = done + status.pending + status.incoming
            bar.update(task, description=status.state, completed=done, total=total or None)
        connections[node.counters["connections"]] = status = synced.result()
    return replace(
        status,
        state="synced",
        last_error=None,
        events_sent=sum(each.events_sent for each in connections.values()),
        events_received=sum(each.events_received for each in connections.values()),
        bytes_sent=node.counters["bytes_sent"],
        bytes_received=node.counters["bytes_received"],
    )


def _news(links: Sequence[Link], *, traffic: bool) -> Iterator[LinkStatus]:
    """For ever, the status of each link that has got in sync, gone down, or had `traffic`."""
    told: dict[Link, object] = {}
    while True:
        for link in links:
            status = link.status
            if status.state == "synced":
                status = replace(status, last_error=None)
            elif status.state != "disconnected":
                continue
            moved = (
                traffic and not status.last_error and status.events_sent + status.events_received
            )
            news = (status.last_error, len(status.refusals), moved)
            if told.get(link) != news:
                told[link] = news
                yield status
        time.sleep(_POLL_SECONDS)


def _sentence(status: LinkStatus) -> str:
    if status.state == "disconnected":
        return f"no link to {status.peer}, retrying: {status.last_error}"
    sentence = (
        f"synced with {status.peer}: sent {counted(status.events_sent, 'event')}, "
        f"received {status.events_received:,}"
    )
    if refusals := status.refusals:
        return f"{sentence}; {counted(len(refusals), 'transaction')} refused: {refusals[0].reason}"
    return sentence


def _status_json(status: LinkStatus) -> dict[str, object]:
    return {
        "peer": status.peer,
        "state": status.state,
        "error": status.last_error,
        "events_sent": status.events_sent,
        "events_received": status.events_received,
        "bytes_sent": status.bytes_sent,
        "bytes_received": status.bytes_received,
        "refusals": len(status.refusals),
    }


class _LogPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # A closed standard error must not end the link that logs.
            for line in without_passwords(self.format(record)).split("\n"):
                print_line(line, stderr=True)


def _start_logging(verbose: int, quietest: int) -> None:
    """Log to standard error until the command ends."""
    root, ours, handler = logging.getLogger(), logging.getLogger("anabranch"), _LogPrinter()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    context = click.get_current_context()
    context.call_on_close(partial(root.removeHandler, handler))
    context.call_on_close(partial(ours.setLevel, ours.level))
    root.addHandler(handler)
    ours.setLevel((quietest, logging.INFO, logging.DEBUG)[min(verbose, 2)])
