-- A replica's own tables. The mirrors of the origin's tables stand beside them, under their own names.

-- JSON documents: the catalog, the settings, positions and clocks, and the device's history.
CREATE TABLE _hotcell_documents (name TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;

-- Rows, and absences, that are held one by one. A row that only a pin holds is not listed.
CREATE TABLE _hotcell_rows (
    name TEXT NOT NULL,
    key BLOB NOT NULL,
    terms BLOB NOT NULL,
    PRIMARY KEY (name, key)
) WITHOUT ROWID;

CREATE TABLE _hotcell_pins (id INTEGER PRIMARY KEY, body TEXT NOT NULL);

-- The rows of filtered pins. During a load, minus the pin's id marks rows that it has yet to meet again.
CREATE TABLE _hotcell_members (
    name TEXT NOT NULL,
    key BLOB NOT NULL,
    pin INTEGER NOT NULL,
    PRIMARY KEY (name, key, pin)
) WITHOUT ROWID;
CREATE INDEX _hotcell_members_by_pin ON _hotcell_members (pin);

CREATE TABLE _hotcell_selections (id INTEGER PRIMARY KEY, body TEXT NOT NULL);

-- first_sent is set, durably, before a transaction first leaves the device.
CREATE TABLE _hotcell_outbox (id INTEGER PRIMARY KEY, body TEXT NOT NULL, first_sent TEXT);

-- For each pending row, the origin's version and the one that the pending writes were laid over.
-- NULL is unknown, and an empty blob is an absent row.
CREATE TABLE _hotcell_bases (
    name TEXT NOT NULL,
    key BLOB NOT NULL,
    base BLOB,
    laid_over BLOB,
    PRIMARY KEY (name, key)
) WITHOUT ROWID;

-- Provisional keys: the insert that each stands for and, once that has committed, the real key.
CREATE TABLE _hotcell_keys (
    number INTEGER PRIMARY KEY,
    client TEXT NOT NULL,
    seq INTEGER NOT NULL,
    name TEXT NOT NULL,
    real
);

CREATE TABLE _hotcell_conflicts (
    id INTEGER PRIMARY KEY,
    client TEXT NOT NULL,
    seq INTEGER NOT NULL,
    conflict TEXT NOT NULL,
    entry TEXT NOT NULL,
    UNIQUE (client, seq)
);

-- The latest queued transactions that committed, for an app that asks after a restart.
CREATE TABLE _hotcell_outcomes (
    id INTEGER PRIMARY KEY,
    client TEXT NOT NULL,
    seq INTEGER NOT NULL,
    position TEXT NOT NULL,
    keys TEXT NOT NULL,
    UNIQUE (client, seq)
);
