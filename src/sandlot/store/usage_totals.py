"""Running totals of each tenant's usage, so that a create does not have to count sandboxes.

They are in a temporary table on the writer connection. Triggers update them within each transaction.
"""

import sqlite3

from sandlot.model.quota import TenantUsage
from sandlot.model.sandbox import Sandbox

_CHANGE = """
    INSERT INTO holdings
    VALUES ({row}.principal, {row}.org, {row}.tier, {sign} ({row}.state != 'detached'), {sign} {row}.disk_mb)
    ON CONFLICT (principal, org, tier) DO UPDATE
    SET sandboxes = sandboxes + excluded.sandboxes, disk_mb = disk_mb + excluded.disk_mb;
"""
_ADD, _SUBTRACT = _CHANGE.format(row="new", sign="+"), _CHANGE.format(row="old", sign="-")

SETUP_SQL = f"""
    CREATE TEMP TABLE holdings (
        principal, org, tier, sandboxes, disk_mb, PRIMARY KEY (principal, org, tier)
    ) WITHOUT ROWID;
    INSERT INTO holdings
    SELECT principal, org, tier, sum(state != 'detached'), sum(disk_mb) FROM sandboxes GROUP BY 1, 2, 3;
    CREATE TEMP TRIGGER added AFTER INSERT ON sandboxes BEGIN {_ADD} END;
    CREATE TEMP TRIGGER removed AFTER DELETE ON sandboxes BEGIN {_SUBTRACT} END;
    CREATE TEMP TRIGGER changed AFTER UPDATE OF state, tier, disk_mb ON sandboxes
    WHEN (old.state = 'detached', old.tier, old.disk_mb) != (new.state = 'detached', new.tier, new.disk_mb)
    BEGIN {_SUBTRACT} {_ADD} END;
"""
_USAGE_EXCLUDING = """
    SELECT total(sandboxes), total(disk_mb) FROM (
        SELECT sandboxes, disk_mb FROM holdings WHERE principal = :principal AND org = :org AND tier = :tier
        UNION ALL
        SELECT -(state != 'detached'), -disk_mb FROM sandboxes
        WHERE id = :id AND +principal = :principal AND +org = :org AND tier = :tier
    )
"""


def usage_excluding(writer: sqlite3.Connection, sandbox: Sandbox) -> TenantUsage:
    """Return the owner's usage in the sandbox's tier, not counting the sandbox itself."""
    owner = sandbox.owner
    values = {"id": sandbox.id.hex, "principal": owner.principal, "org": owner.org, "tier": sandbox.spec.tier}
    return TenantUsage(*map(int, writer.execute(_USAGE_EXCLUDING, values).fetchone()))
