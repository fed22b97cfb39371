"""Keeping secrets out of whatever is shown or stored. Of a URI, only the parts that are known to be harmless stay."""

import re
from collections.abc import Iterable
from urllib.parse import quote, unquote, unquote_plus

HIDDEN = "***"
STORES = ("s3", "s3a", "gs", "gcs", "abfs", "abfss")
WEB = ("http", "https")
FILES = ("file", "sqlite")
HARMLESS_OPTIONS = {
    *("anonymous", "endpoint_override", "region", "scheme"),
    *("charset", "connect_timeout", "driver", "host", "mode", "port", "sslmode", "timeout", "unix_socket", "uri"),
    *("catalog", "database", "dbname", "location", "role", "schema", "service", "service_name", "warehouse"),
}
# Only their names are harmless. Any other name may be the rest of a password that holds a &.
SECRET_OPTIONS = {"access_key", "account_key", "odbc_connect", "password", "sas_token", "secret_key", "session_token"}

USERINFO = re.compile(
    r"""(?: (?:(?<=s3://)|(?<=s3a://)) [^\s/:@]*: [^\s@"]* (?:@[^\s/?"]*)?  # S3 has no ports, and secrets hold a bare /
          | (?<=://) [^\s/:@]*: (?!\d+[/?]) (?:(?!://)[^\s"])*  # a pasted password may hold / and @, but is no port
          | (?<=://) (?<!abfs://) (?<!abfss://) [^\s/?"']+      # a token alone; Azure has the container there
        )@""",
    re.VERBOSE,
)
_PLAIN = re.compile(r"[\w.,:/\\$%+()~ -]*")
_OPTIONS = re.compile(r"\?(?=[\w.-]+=|\*\*\*)")
_BLANK = re.compile(r"""[\s"'`]""")  # each would end a URI in a message
_REST_OF_URI = r"""[^\s"]*?(?=[.,:;'`)\]}]{0,8}(?:[\s"]|$))"""  # up to the sentence's own punctuation
_OPTIONS_IN_TEXT = re.compile(rf"(?<=[^\s`]\?)[\w.-]+={_REST_OF_URI}")  # a remedy may name one on its own
_URI_IN_TEXT = re.compile(rf"""\b([\w+-]{{1,40}})://(?:[^\s/:@"]*:(?!\d|\s)(?:(?!://)[^@\n])*@)?{_REST_OF_URI}""")
_SQL_TEXT = re.compile(
    r"""  --[^\n]* | /\*.*?\*/
        | '(?P<single>(?:\\.|[^'\\])*)' | "(?P<double>[^"]*)" | (?P<tag>\$\w*\$)(?P<dollar>.*?)(?P=tag)
        | (?P<unclosed>['"])""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT = re.compile(r"(--|/\*|#).*")
_WORD = re.compile(r"\w+")
_COMMON_WORDS = {"database", "dbname", "host", "password", "port", "server", "user"}  # of logins, and of errors too


def escaped(uri: str) -> str:
    """The same URI with its pasted secrets percent-encoded, so that each is read whole and hidden whole."""
    scheme, mark, rest = uri.partition("://")
    if not mark or scheme in FILES:
        return uri
    address, options = _split(rest)
    login, at, place = address.rpartition("@")
    if scheme in STORES:
        address = re.sub(r"^[^/:@]*:[^@]*@", lambda found: _without_blanks(found[0]), address)
    elif at and _is_login(login, scheme):
        address = f"{quote(login, ':%')}@{place}"
    elif "@" in options:  # the login may end there
        address = _without_blanks(address)
    if scheme not in STORES:
        address = re.sub(r";.*", lambda found: _without_blanks(found[0]), address)  # options as JDBC writes them
    return f"{scheme}://{address}{_without_blanks(options)}"


def safe_uri(uri: str) -> str:
    """What may be shown or stored of a path or URI. Where it is unclear which part is the secret, only the scheme."""
    scheme, mark, rest = escaped(uri).partition("://")
    if not mark:
        return uri
    if scheme in STORES:
        address, options = _split(USERINFO.sub("", f"{scheme}://{rest}", count=1))
        return address + _safe_options(options)
    address, options = _split(rest)
    place = address if scheme in FILES else _place(address)
    if place is None or ("@" in options and re.match(r"[^/]*[:?]", rest)):
        return f"{scheme}://{HIDDEN}"
    return f"{scheme}://{place}{_safe_options(options)}"


def redact(text: str) -> str:
    """`text` without the credentials of any URI in it."""
    text = _URI_IN_TEXT.sub(lambda found: found[0] if found[1] in WEB else safe_uri(found[0]), text)
    text = USERINFO.sub("", text)
    return _OPTIONS_IN_TEXT.sub(lambda found: _safe_options(f"?{found[0]}")[1:], text)


def redact_reply(text: str, uri: str, queries: Iterable[str] = ()) -> str:
    """What a server or its driver has said, without what it repeats of the URI's secrets and the queries' strings."""
    queries = list(queries)
    strings = [string for query in queries for string in _strings(query, uri)]
    words = set(_WORD.findall(" ".join([*_secrets(uri), *strings])))
    words -= {*_WORD.findall(safe_uri(uri)), *_COMMON_WORDS}

    def safe(found: re.Match[str]) -> str:
        is_last_quoted = found.string.startswith("'", found.end())  # MySQL cuts what it quotes short
        is_secret = found[0] in words or (is_last_quoted and any(word.startswith(found[0]) for word in words))
        return HIDDEN if is_secret else found[0]

    if any(_COMMENT.search(query) for query in queries):
        text = _COMMENT.sub(HIDDEN, text)
    return _WORD.sub(safe, redact(text))


def _split(uri: str) -> tuple[str, str]:
    """The address, and the options with their `?`."""
    address = _OPTIONS.split(uri, maxsplit=1)[0]
    return address, uri.removeprefix(address)


def _without_blanks(text: str) -> str:
    return _BLANK.sub(lambda blank: quote(blank[0]), text)


def _is_login(text: str, scheme: str) -> bool:
    """Whether what comes before an @ is a login, and not a host with the start of its path."""
    is_web_page = scheme in WEB and re.fullmatch(r"[^:/]*:\d+/[^?]*", text)
    return "/" not in text.partition(":")[0] and not is_web_page


def _place(address: str) -> str | None:
    """The host, port and database of an address without options. None unless it has nothing else but a login."""
    from sqlalchemy import make_url

    try:
        url = make_url(f"any://{address}")
    except ValueError:
        return None
    is_plain = _PLAIN.fullmatch(f"{url.host or ''}/{url.database or ''}") and not url.query
    login, _, place = address.rpartition("@")
    return place if is_plain and "/" not in login and "?" not in place else None


def _safe_options(options: str) -> str:
    def safe(option: str) -> str:
        name, _, value = option.partition("=")
        if name in HARMLESS_OPTIONS and _PLAIN.fullmatch(unquote(value)):
            return option
        return f"{name}={HIDDEN}" if name in SECRET_OPTIONS else HIDDEN

    return options and "?" + "&".join(map(safe, options[1:].split("&")))


def _secrets(uri: str) -> list[str]:
    """The parts of a URI that may be secret, as a driver would be given them."""
    rest = escaped(uri).partition("://")[2]
    if safe_uri(uri).endswith(f"://{HIDDEN}"):
        return [unquote(rest)]
    address, options = _split(rest)
    password = address.rpartition("@")[0].partition(":")[2]
    values = [option.partition("=")[2] for option in options.split("&")]
    return [unquote(password), *map(unquote_plus, values)]


def _strings(query: str, uri: str) -> list[str]:
    """What a query has in quotes, apart from names. If a quote is not closed, all from its first quote on."""
    found = list(_SQL_TEXT.finditer(query))
    if any(each["unclosed"] for each in found):
        return [query[found[0].start() :]]
    kinds = ["single", "dollar", "double"] if uri.startswith(("mysql", "mariadb", "bigquery")) else ["single", "dollar"]
    return [each[kind] for each in found for kind in kinds if each[kind]]
