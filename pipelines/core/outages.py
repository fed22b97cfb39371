"""Telling a fault of the network or of a service, which will pass, from one in the user's files."""

import errno
import re

_ERRNOS = {errno.EIO, errno.ESTALE, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH}
# Arrow raises a plain OSError for all of these, with the words of the cloud's own client.
_WORDS = re.compile(
    r"""AWS\ Error\ (NETWORK_CONNECTION|SLOW_DOWN|THROTTLING|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|REQUEST_TIMEOUT)
      | HTTP\ status\ (5\d\d|429|408) | curlCode
      | Status\((UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL|RESOURCE_EXHAUSTED)
      | Azure\ Error:\ \[\w*\]\ (5\d\d|429|408|0)\b | Fail\ to\ get\ a\ new\ connection""",
    re.VERBOSE,
)
# A lost connection, a conflict with another transaction, too many connections, a lock, and a server that restarts.
_PASSING_SQL_STATES = ("08", "40", "53300", "55P03", "57P")
# A failure to connect has no state, and nor has any error of SQLite.
_DATABASE_WORDS = re.compile(
    r"""connection\ (refused|reset|timeout|timed\ out|is\ lost) | closed\ (the\ connection|unexpectedly)
      | can't\ connect | unreachable | no\ route\ to\ host | temporary\ failure | the\ database\ system\ is
      | too\ many\ (clients|connections) | connection\ slots | database\ is\ locked""",
    re.VERBOSE | re.IGNORECASE,
)


def is_outage(error: BaseException) -> bool:
    """Such an error must never become an `InputError`, after which no scheduler tries again."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    return isinstance(error, OSError) and (error.errno in _ERRNOS or bool(_WORDS.search(str(error))))


def is_database_outage(error: BaseException | None) -> bool:
    """For the error of a database's driver. A refused password or a wrong query will not pass."""
    state = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
    if state:
        return str(state).startswith(_PASSING_SQL_STATES)
    return bool(_DATABASE_WORDS.search(str(error)))
