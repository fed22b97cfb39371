"""Telling a fault of the network or of a service, which will pass, from one in the user's files."""

import errno
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")

_ERRNOS = {errno.EIO, errno.ESTALE, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH}
# Arrow raises a plain OSError for all of these, with the words of the cloud's own client.
_WORDS = re.compile(
    r"""AWS\ Error\ (NETWORK_CONNECTION|SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|REQUEST_TIMEOUT)
      | HTTP\ status\ (5\d\d|429|408) | curlCode
      | Status\((UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL|RESOURCE_EXHAUSTED)
      | Azure\ Error:\ \[\w*\]\ (5\d\d|429|408|0)\b | Fail\ to\ get\ a\ new\ connection""",
    re.VERBOSE,
)
# A lost connection, a conflict with another transaction, too many connections, and a server that restarts.
_PASSING_SQL_STATES = ("08", "40", "53300", "57P")
# A failure to connect has no state, and nor has any error of SQLite or DuckDB. MySQL gives many faults one.
_DATABASE_WORDS = re.compile(
    r"""connection\ (refused|reset|timeout|timed\ out|is\ lost) | closed\ (the\ connection|unexpectedly)
      | can't\ connect | unreachable | no\ route\ to\ host | temporary\ failure | the\ database\ system\ is
      | too\ many\ (clients|connections) | connection\ slots | database\ is\ locked
      | could\ not\ set\ lock\ on\ file | conflict\ on\ tuple | write-write\ conflict
      | table\ definition\ has\ changed""",
    re.VERBOSE | re.IGNORECASE,
)


def is_outage(error: BaseException) -> bool:
    """Such an error must never become an `InputError`, after which no scheduler tries again."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and (error.errno in _ERRNOS or bool(_WORDS.search(str(error))))


def retried(call: Callable[[], T], pauses: Sequence[float], when: Callable[[BaseException], bool] = is_outage) -> T:
    """What `call` returns. If it fails in a way that may pass, it is tried again after each pause, in seconds."""
    from tenacity import Retrying, retry_if_exception, stop_after_attempt, wait_chain, wait_fixed, wait_none

    retrying = Retrying(
        retry=retry_if_exception(when),
        wait=wait_chain(*map(wait_fixed, pauses), wait_none()),
        stop=stop_after_attempt(len(pauses) + 1),
        reraise=True,
    )
    return retrying(call)


def is_database_outage(error: BaseException | None) -> bool:
    """For the error of a database's driver. A refused password or a wrong query will not pass."""
    state = _sql_state(error)
    if state not in ("", "HY000"):
        return state.startswith(_PASSING_SQL_STATES)
    return bool(_DATABASE_WORDS.search(str(error)))


def is_lock_timeout(error: BaseException | None) -> bool:
    return _sql_state(error) == "55P03" or "Lock wait timeout exceeded" in str(error)


def _sql_state(error: BaseException | None) -> str:
    return str(getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or "")
