"""From the URI of an object on S3, Google Cloud Storage or Azure to Arrow's file system for it."""

import os
import re
from datetime import timedelta
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow.fs as pafs

from .credentials import USERINFO, redact
from .errors import InputError
from .outages import is_outage

S3_RETRIES = 11  # the pauses between them double from 50 ms, and come to about 50 s
GOOGLE_RETRY_TIME = timedelta(seconds=50)
ENDPOINT = ("endpoint_override", "scheme")
S3_OPTIONS = ("access_key", "secret_key", "session_token", "region", *ENDPOINT)
GOOGLE_OPTIONS = ("anonymous", *ENDPOINT)
AZURE_OPTIONS = ("account_key", "sas_token", *ENDPOINT)
_QUERY = re.compile(r"\?(?=\w+=)")  # a lone ? is a glob's

Located = tuple[pafs.FileSystem, str]


def split_query(uri: str) -> tuple[str, str]:
    address, *query = _QUERY.split(uri, maxsplit=1)
    return address, "".join(query)


def locate_object(uri: str) -> Located:
    match uri.partition("://")[0]:
        case "s3" | "s3a":
            return _on_s3(uri)
        case "gs" | "gcs":
            return _on_google(uri)
        case "abfs" | "abfss":
            return _on_azure(uri)
    raise InputError(f"Cannot open {redact(uri)}. Give a local path, or an s3://, gs:// or abfss:// URI.")


def _parse(uri: str, known: tuple[str, ...]) -> tuple[str, dict[str, Any]]:
    address, query = split_query(uri)
    options = dict(parse_qsl(query.replace("+", "%2B")))  # a + in a key is not a space
    if strange := sorted(set(options) - set(known)):
        raise InputError(f"Unknown option `{strange[0]}` in {redact(uri)}. Known: {', '.join(known)}.")
    return address, options


def _endpoint(options: dict[str, Any], from_environment: str | None = None) -> dict[str, Any]:
    """The options, with an endpoint that was given as a URL taken apart."""
    given = options.get("endpoint_override") or from_environment
    if not given or "://" not in given:
        return options | {"endpoint_override": given}
    url = urlsplit(given)
    return options | {"endpoint_override": url.netloc + url.path.rstrip("/"), "scheme": url.scheme}


def _on_s3(uri: str) -> Located:
    address, options = _parse(uri, S3_OPTIONS)
    start = address.index("://") + 3
    if userinfo := USERINFO.match(address, start):
        access_key, _, secret_key = userinfo[0].removesuffix("@").partition(":")
        options |= {"access_key": unquote(access_key), "secret_key": unquote(secret_key)}
    if bool(options.get("access_key")) != bool(options.get("secret_key")):
        raise InputError(f"{redact(uri)} holds half of its credentials. Write s3://KEY:SECRET@bucket/path.")
    path = address[userinfo.end() if userinfo else start :].strip("/")
    options.setdefault("region", os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"))
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    return _s3(path.partition("/")[0], **_endpoint(options, endpoint)), path


@lru_cache(maxsize=16)
def _s3(bucket: str, *, region: str | None, **options: Any) -> pafs.FileSystem:
    if options["endpoint_override"]:
        region = region or "us-east-1"  # looking it up would ask AWS about a bucket that is not theirs
    elif not region:
        try:
            region = pafs.resolve_s3_region(bucket)
        except (OSError, ValueError) as error:
            if is_outage(error):
                raise
            raise InputError(
                f"Cannot find the bucket `{bucket}`: {error}. Check its name, or set AWS_REGION."
            ) from None
    return pafs.S3FileSystem(region=region, retry_strategy=pafs.AwsDefaultS3RetryStrategy(S3_RETRIES), **options)


def _on_google(uri: str) -> Located:
    address, options = _parse(uri, GOOGLE_OPTIONS)
    options["anonymous"] = options.get("anonymous", "").lower() == "true"
    return _google(**_endpoint(options)), address.partition("://")[2].strip("/")


@lru_cache(maxsize=16)
def _google(**options: Any) -> pafs.FileSystem:
    return pafs.GcsFileSystem(retry_time_limit=GOOGLE_RETRY_TIME, **options)


def _on_azure(uri: str) -> Located:
    address, options = _parse(uri, AZURE_OPTIONS)
    if not (parts := re.fullmatch(r"abfss?://([^/@:]+)@(\w+)\.(?:dfs|blob)(\.[^/]+)(.*)", address)):
        raise InputError(f"Cannot open {redact(uri)}. Write abfss://CONTAINER@ACCOUNT.dfs.core.windows.net/path.")
    container, account, domain, path = parts.groups()
    options = _endpoint(options)
    endpoint, scheme = options.pop("endpoint_override"), options.pop("scheme", "https")
    for name in ("account_key", "sas_token"):
        if not options and (secret := os.environ.get(f"AZURE_STORAGE_{name.upper()}")):
            options[name] = secret
    if "sas_token" in options:
        options["sas_token"] = "?" + options["sas_token"].removeprefix("?")  # Arrow appends it to each URL as it is
    for service in ("blob", "dfs"):
        options[f"{service}_storage_authority"] = endpoint or f".{service}{domain}"
        options[f"{service}_storage_scheme"] = scheme
    return _azure(account, **options), (container + path).strip("/")


@lru_cache(maxsize=16)
def _azure(account: str, **options: Any) -> pafs.FileSystem:
    return pafs.AzureFileSystem(account, **options)
