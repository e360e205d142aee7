"""Tokens and TLS files. A secret comes from a file or the environment, and is never printed."""

import json
import os
import ssl
from pathlib import Path
from typing import Final, NoReturn

import click

from ..proto.errors import InputError
from .paths import FileArgument

TOKEN_VARIABLE: Final = "ANABRANCH_TOKEN"
FILE: Final = FileArgument(exists=True)

token_option = click.option(
    "--token-file", type=FILE, help=f"Read the token from this file, not from ${TOKEN_VARIABLE}."
)
ca_option = click.option(
    "--ca-file", type=FILE, help="Trust these PEM certificates for wss://, not the system's."
)


def read_token(path: str | None) -> str | None:
    if path is None:
        return os.environ.get(TOKEN_VARIABLE, "").strip() or None
    data = Path(path).read_bytes()
    try:  # PowerShell's `>` writes UTF-16.
        token = data.decode(json.detect_encoding(data)).strip()
    except UnicodeDecodeError:
        raise InputError(f"the token file {path!r} does not hold text") from None
    if len(token.splitlines()) != 1:
        raise InputError(f"the token file {path!r} must hold one token, on one line")
    return token


def server_tls(certificate: str | None, key: str | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key is not None:
            raise click.UsageError("--tls-key needs --tls-cert")
        return None

    def refuse_to_prompt() -> NoReturn:
        raise InputError("the TLS key is encrypted; give one without a passphrase")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, refuse_to_prompt)
    except ssl.SSLError as error:
        _check_pem_encoding(certificate, key)
        raise InputError(
            f"expected a PEM certificate in {certificate!r} and its key in "
            f"{key or certificate!r}: {error}"
        ) from None
    return context


def client_tls(ca_file: str | None) -> ssl.SSLContext | None:
    try:
        return None if ca_file is None else ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError as error:
        _check_pem_encoding(ca_file)
        raise InputError(f"expected PEM certificates in {ca_file!r}: {error}") from None


def _check_pem_encoding(*paths: str | None) -> None:
    """OpenSSL reads no UTF-16, which PowerShell's `>` writes, and does not say so."""
    for path in paths:
        if path and os.path.isfile(path):
            encoding = json.detect_encoding(Path(path).read_bytes())
            if not encoding.startswith("utf-8"):
                raise InputError(f"{path!r} is {encoding.upper()}; save it as UTF-8") from None
