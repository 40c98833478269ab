-- Plain SQL only: every program that opens the origin parses this, with any SQLite from 3.8 on.

-- One row. It has no key and no index, and its rowid is 2, so a VACUUM that renumbers rows shows here.
CREATE TABLE _hotcell_meta (
    format INTEGER NOT NULL,
    origin TEXT NOT NULL,
    journal_mode TEXT NOT NULL,  -- as it was found
    edition INTEGER,             -- random; changes whenever capture is brought up to date
    schema_version INTEGER,      -- for which it was
    schema_hash INTEGER,
    horizon INTEGER              -- the latest position among the discarded outcomes
);

-- An entry says "read this key again" or, with doubt, "anything in this table may have changed".
-- One with no table only moves the position. Nothing here can conflict, whatever the writer's OR clause.
-- More key columns are added when a table needs them.
CREATE TABLE _hotcell_log (
    seq INTEGER PRIMARY KEY,
    mark DEFAULT (random() & 4294967295),
    table_name,
    doubt,
    key_1,
    key_2
);

-- The captured tables, for all the stations on this file.
CREATE TABLE _hotcell_tables (
    name TEXT NOT NULL,
    definition INTEGER NOT NULL,  -- a hash of what the table and our triggers on it say
    placement INTEGER NOT NULL,   -- a hash of where they stand in sqlite_master, which a rebuild changes
    columns TEXT NOT NULL,        -- JSON
    added TEXT NOT NULL           -- JSON: the columns gained most lately, latest first
);

CREATE TABLE _hotcell_outcomes (
    id INTEGER PRIMARY KEY,
    sender BLOB NOT NULL,
    seq INTEGER NOT NULL,
    position INTEGER NOT NULL,
    decided_s INTEGER NOT NULL,
    outcome BLOB NOT NULL,
    in_index INTEGER NOT NULL DEFAULT 0  -- set for all but the latest few hundred
);
CREATE INDEX _hotcell_outcomes_by_sender ON _hotcell_outcomes (sender, seq) WHERE in_index;

-- The highest number among each sender's discarded outcomes, the longest silent sender first.
CREATE TABLE _hotcell_discarded (
    id INTEGER PRIMARY KEY,
    sender BLOB NOT NULL,
    seq INTEGER NOT NULL
);
CREATE UNIQUE INDEX _hotcell_discarded_by_sender ON _hotcell_discarded (sender);
