"""Broker addresses, and the credentials that go with them."""

import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import parse_qsl

from patternveil.documents import read_text
from patternveil.errors import InputError, suggestion
from patternveil.files import refuse_if_shared

_PORTS = {"mqtt": 1883, "mqtts": 8883, "kafka": 9092, "kafkas": 9093}
_URL = re.compile(r"(?P<scheme>\w+)://(?P<hosts>[^/?]*)/?(?P<topic>[^?]*)\??(?P<query>.*)", re.S)
_HOST = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]{1,253}))(?::(?P<port>\d{1,5}))?")
_OPTIONS = {"mqtt": {}, "kafka": {"partitions": r"\d{1,9}(,\d{1,9})*", "start": "earliest|latest"}}
_FILES = ("ca", "certificate", "key")
_FIELDS = ("username", "password", *_FILES)


def is_broker(name: str) -> bool:
    return re.match(r"\w+://", name) is not None


@dataclass(frozen=True)
class Address:
    url: str
    protocol: str
    uses_tls: bool
    hosts: tuple[tuple[str, int], ...]
    topic: str
    options: dict[str, str]

    @classmethod
    def parse(cls, url: str) -> Self:
        parts = _URL.fullmatch(url)
        assert parts
        if "@" in url:
            raise InputError(
                f"{parts['scheme']}://...: an address may not hold a user or password, as other "
                "users can read command lines. Use --credentials or the environment."
            )
        scheme = parts["scheme"].lower()
        if scheme not in _PORTS:
            raise InputError(f"{url}: the scheme is unknown. {suggestion(scheme, _PORTS)}")
        protocol, hosts = scheme.removesuffix("s"), []
        for text in parts["hosts"].split(",") if protocol == "kafka" else [parts["hosts"]]:
            host = _HOST.fullmatch(text)
            if not host or not parts["topic"] or not 0 < int(host["port"] or 1) < 2**16:
                raise InputError(f"{url}: write it like {scheme}://host:{_PORTS[scheme]}/topic.")
            hosts.append((host["v6"] or host["name"], int(host["port"] or _PORTS[scheme])))
        options = dict(parse_qsl(parts["query"], keep_blank_values=True))
        for name, value in options.items():
            if not re.fullmatch(_OPTIONS[protocol].get(name, "(?!)"), value):
                raise InputError(
                    f"{url}: {name}={value} is not understood. Only Kafka addresses have options: "
                    "partitions=0,1 and start=latest."
                )
        return cls(url, protocol, scheme != protocol, tuple(hosts), parts["topic"], options)

    @property
    def servers(self) -> str:
        return ",".join(f"[{h}]:{p}" if ":" in h else f"{h}:{p}" for h, p in self.hosts)


@dataclass(frozen=True, repr=False)
class Credentials:
    username: str | None = None
    password: str | None = None
    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    # Further settings for Kafka's client, by its own names.
    properties: dict[str, str] = field(default_factory=dict)

    @classmethod
    def find(cls, address: Address, file: Path | None) -> Self:
        """The file's table for this server, over that for the protocol, over the environment."""
        prefix = f"PATTERNVEIL_{address.protocol}_"
        found = {name: os.environ.get((prefix + name).upper()) or None for name in _FIELDS}
        tables = _read_tables(file) if file else {}
        properties = {}
        for heading in (address.protocol, address.servers):
            for name, value in tables.get(heading, {}).items():
                if address.protocol == "kafka" and "." in name:
                    properties[name] = value
                elif name in _FIELDS:
                    found[name] = value
                else:
                    raise InputError(f"{file}: [{heading}] {name}: {suggestion(name, _FIELDS)}")
        for name in _FILES:
            if (path := found[name]) and address.uses_tls and not Path(path).is_file():
                raise InputError(f"{path}: there is no such file. It is the {name} for TLS.")
        return cls(**found, properties=properties)


def _read_tables(file: Path) -> dict[str, dict[str, str]]:
    text = read_text(file)
    refuse_if_shared(file, "these secrets")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file}: not valid TOML: {error}.") from None
    for name, table in tables.items():
        if not isinstance(table, dict) or not all(isinstance(v, str) for v in table.values()):
            raise InputError(
                f'{file}: {name} must be a table of text values, such as [mqtt] username = "ward". '
                "Put a name that holds a dot in quotes."
            )
    return tables
