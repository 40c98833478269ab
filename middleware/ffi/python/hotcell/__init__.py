"""Offline replicas that know how fresh each row is: the hotcell SDK for asyncio."""

from ._client import Client
from ._errors import (
    ClosedError,
    DeniedError,
    HotcellError,
    InvalidError,
    RejectedError,
    StorageError,
    UnavailableError,
)
from ._native import (
    Conflict,
    Counters,
    Freshness,
    LinkState,
    Mode,
    Need,
    OutcomeState,
    Page,
    Progress,
    Row,
    Rows,
    RowVersion,
    Status,
    TransactionId,
)
from ._transaction import Outcome, Transaction
from ._values import Key, RawText, Value, Values

__all__ = [
    "Client",
    "ClosedError",
    "Conflict",
    "Counters",
    "DeniedError",
    "Freshness",
    "HotcellError",
    "InvalidError",
    "Key",
    "LinkState",
    "Mode",
    "Need",
    "Outcome",
    "OutcomeState",
    "Page",
    "Progress",
    "RawText",
    "RejectedError",
    "Row",
    "RowVersion",
    "Rows",
    "Status",
    "StorageError",
    "Transaction",
    "TransactionId",
    "UnavailableError",
    "Value",
    "Values",
]


def _show(record: object) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in vars(record).items())
    return f"{type(record).__name__}({fields})"


# UniFFI's own repr of a record shows none of its fields.
for _record in (Conflict, Counters, Page, Progress, Row, Rows, RowVersion, Status, TransactionId):
    type.__setattr__(_record, "__repr__", _show)
