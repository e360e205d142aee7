"""Reading a PostgreSQL URL. No part of a password reaches an error, even from a malformed URL."""

import re
from contextlib import suppress
from typing import Any, Final

import psycopg
from psycopg.conninfo import conninfo_to_dict

from ....proto.errors import ValidationError

_DEFAULTS: Final = {
    "connect_timeout": "5",
    "fallback_application_name": "anabranch",
    "target_session_attrs": "read-write",
    # A server that vanishes without a word is given up after about half a minute.
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}

# libpq ends the password at the first "@" or "/", and its errors quote the rest as a host or a
# database. These find a second "@", an "@" in the path, and a query taken for a user.
_SPLITS_A_PASSWORD: Final = re.compile(r"[^/]*@[^/]*@|[^/]*/[^?]*@|[^/]*\?[^/]*=[^/]*@")


def parse_url(url: str) -> dict[str, Any]:
    """The connection parameters that `url` stands for."""
    found = re.fullmatch(r"postgres(?:ql)?://([^\0]*)", url.strip(), re.IGNORECASE)
    if found and not _SPLITS_A_PASSWORD.match(found[1]):
        with suppress(psycopg.Error, UnicodeError):  # The error quotes the URL.
            given = conninfo_to_dict(f"postgresql://{found[1]}")
            if re.fullmatch(r"[\d,]*", str(given.get("port", ""))):
                return {**_DEFAULTS, **given, "client_encoding": "UTF8"}
    raise ValidationError(
        "the PostgreSQL URL is malformed (it is not shown, as it may hold a password); write "
        "postgresql://USER:PASSWORD@HOST:PORT/DATABASE?OPTION=VALUE with libpq's options, and "
        "percent-encode any @ / ? & % or space inside a part"
    )


def describe_database(parameters: dict[str, Any]) -> str:
    """How messages name the database."""
    place = ":".join(parameters[part] for part in ("host", "port") if parameters.get(part))
    name = f" database {parameters['dbname']!r}" if parameters.get("dbname") else ""
    return f"PostgreSQL{name} at {place or 'the default address'}"
