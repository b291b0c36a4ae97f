"""CURVE keys, kept in ZeroMQ's certificate files: NAME.key is public and NAME.key_secret is not."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.utils import z85

from streamfecg.errors import InputError

_HEADER = "# ZeroMQ CURVE certificate. {}\nmetadata\ncurve\n"


def generate(stem: Path) -> tuple[Path, Path]:
    """Writes a new pair, and returns its public and its secret file. Never overwrites."""
    public_file, secret_file = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in (public_file, secret_file):
        if os.path.lexists(path):
            raise InputError(f"{path} exists; choose another name, or remove it first")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_line, secret_line = f'    public-key = "{public}"\n', f'    secret-key = "{secret}"\n'
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        _create(secret_file, 0o600, _HEADER.format("Secret: keep it on this machine.") + public_line + secret_line)
        _create(public_file, 0o644, _HEADER.format("Public: give it to the other side.") + public_line)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from error
    return public_file, secret_file


def read_public(path: str | Path) -> bytes:
    return _read(path)[0]


def read_pair(path: str | Path) -> tuple[bytes, bytes]:
    """The public and the secret key."""
    public, secret = _read(path)
    if secret is None:
        raise InputError(f"{path} holds no secret key; give the .key_secret file that `streamfecg keygen` wrote")
    if zmq.curve_public(secret) != public:
        raise InputError(f"{path}: its two keys are not a pair; make a new one with `streamfecg keygen`")
    return public, secret


def read_allowed(paths: Iterable[str | Path]) -> frozenset[bytes]:
    """The public keys in some files, and in the *.key files of some folders."""
    files: list[Path] = []
    for path in map(Path, paths):
        files += sorted(path.glob("*.key")) if path.is_dir() else [path]
    if not files:
        raise InputError("no client is allowed: give --allow a client's .key file, or a folder that holds some")
    return frozenset(map(read_public, files))


def _create(path: Path, mode: int, text: str) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w", encoding="ascii") as file:
        file.write(text)


def _read(path: str | Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public, secret) if key is not None):
            raise ValueError("a key has 32 bytes")
    except OSError as error:
        raise InputError(f"cannot read the key file {path}; make one with `streamfecg keygen`") from error
    except Exception as error:  # the parser and the decoder raise many kinds
        raise InputError(f"{path} is not a key file; make one with `streamfecg keygen`") from error
    return public, secret
