"""Files on a local disk or on S3, behind one kind of address."""

import os
import re
import secrets
import shutil
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from .errors import InputError

# The leading dot hides a half-written file from pandas and Arrow.
TEMPORARY_PREFIX = ".nightcast-tmp-"
S3_OPTIONS = ("access_key", "secret_key", "session_token", "region", "endpoint_override", "scheme")

_USERINFO = re.compile(
    r"""(?: (?<=s3://) [^\s/:@]*: [^\s@"]* (?:@[^\s/?"]*)?  # S3 has no ports, and secrets often hold a bare /
          | (?<=://) [^\s/:@]*: (?!\d+[/?]) (?:(?!://)[^\s"])*  # a pasted password may hold / and @, but is no port
          | (?<=://) [^\s/?"']+                           # a token alone
        )@""",
    re.VERBOSE,
)
_SECRET_VALUE = re.compile(
    r"([?&;][\w.-]*(?:key|secret|token|pass|pwd|sig|credential|auth)[\w.-]*=)[^\s&\"']+", re.IGNORECASE
)
_QUERY = re.compile(r"\?(?=\w+=)")  # a lone ? is a glob's


def is_local(uri: str | Path) -> bool:
    return "://" not in str(uri) or str(uri).startswith("file://")


def locate(uri: str | Path) -> tuple[pafs.FileSystem, str]:
    """The file system that holds `uri`, and the path within it."""
    uri = str(uri)
    if is_local(uri):
        return pafs.LocalFileSystem(), str(Path(uri.removeprefix("file://")).absolute())
    if not uri.startswith("s3://"):
        raise InputError(f"Cannot open {redact(uri)}. Give a local path or an s3:// URI.")
    address, query = _split_query(uri)
    options = dict(parse_qsl(query.replace("+", "%2B")))  # a + in a key is not a space
    if strange := sorted(set(options) - set(S3_OPTIONS)):
        raise InputError(f"Unknown option `{strange[0]}` in {redact(uri)}. Known: {', '.join(S3_OPTIONS)}.")
    if userinfo := _USERINFO.match(address, len("s3://")):
        access_key, _, secret_key = userinfo[0].removesuffix("@").partition(":")
        options |= {"access_key": unquote(access_key), "secret_key": unquote(secret_key)}
    if bool(options.get("access_key")) != bool(options.get("secret_key")):
        raise InputError(f"{redact(uri)} holds half of its credentials. Write s3://KEY:SECRET@bucket/path.")
    path = address[userinfo.end() if userinfo else len("s3://") :].strip("/")
    defaults = {
        "endpoint_override": os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"),
        "region": os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"),
    }
    return _s3(path.partition("/")[0], **(defaults | options)), path


def redact(text: str) -> str:
    """`text` without the credentials of any URI in it."""
    return _SECRET_VALUE.sub(r"\1***", _USERINFO.sub("", text))


def join(uri: str | Path, *parts: str) -> str:
    address, query = _split_query(str(uri))
    path = "/".join([address.rstrip("/"), *(part.strip("/") for part in parts)])
    return f"{path}?{query}" if query else path


def write_bytes(uri: str | Path, data: bytes | memoryview) -> None:
    """Write in one step: a reader sees the old file or the new one, whenever the writer dies."""
    filesystem, path = locate(uri)
    if not is_local(uri):
        with filesystem.open_output_stream(path, compression=None) as stream:  # S3 shows only whole objects
            stream.write(data)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_beside(target)
    try:
        temporary.write_bytes(data)
        flush(temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    flush(target.parent)


def read_bytes(uri: str | Path) -> bytes:
    """Raises FileNotFoundError if there is no such file."""
    filesystem, path = locate(uri)
    with filesystem.open_input_stream(path, compression=None) as stream:
        return stream.read()


def write_parquet(uri: str | Path, table: pa.Table) -> None:
    buffer = pa.BufferOutputStream()
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, buffer, use_dictionary=repeating)
    write_bytes(uri, memoryview(buffer.getvalue()))


def list_names(uri: str | Path) -> list[str]:
    """The sorted names of the files and folders directly in a folder; none if it is absent."""
    filesystem, path = locate(uri)
    return sorted(info.base_name for info in filesystem.get_file_info(pafs.FileSelector(path, allow_not_found=True)))


def remove(uri: str | Path) -> None:
    """Remove a file, or a folder with all in it, if it exists. Links are not followed."""
    filesystem, path = locate(uri)
    with suppress(FileNotFoundError):
        if not is_local(uri):
            is_folder = filesystem.get_file_info(path).type == pafs.FileType.Directory
            (filesystem.delete_dir if is_folder else filesystem.delete_file)(path)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink()


def temporary_beside(path: Path) -> Path:
    return path.with_name(TEMPORARY_PREFIX + secrets.token_hex(8))


def flush(path: Path) -> None:
    """Make a local file, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _split_query(uri: str) -> tuple[str, str]:
    address, *query = [uri] if is_local(uri) else _QUERY.split(uri, maxsplit=1)
    return address, "".join(query)


@lru_cache(maxsize=16)
def _s3(bucket: str, *, endpoint_override: str | None, region: str | None, **options: Any) -> pafs.FileSystem:
    if endpoint_override and "://" in endpoint_override:
        endpoint = urlsplit(endpoint_override)
        endpoint_override, options["scheme"] = endpoint.netloc + endpoint.path.rstrip("/"), endpoint.scheme
    if endpoint_override:
        region = region or "us-east-1"  # looking it up would ask AWS about a bucket that is not theirs
    elif not region:
        try:
            region = pafs.resolve_s3_region(bucket)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot find the bucket `{bucket}`: {error}. Check its name, or set AWS_REGION."
            ) from None
    return pafs.S3FileSystem(endpoint_override=endpoint_override, region=region, **options)
