-- One row: the position at which the quintuples are exact, the catalog, the rules and each table's state.
CREATE TABLE station (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    saved TEXT NOT NULL
) STRICT;

-- Rows are replaced rather than updated, so the lowest id is the one written longest ago.
CREATE TABLE quintuples (
    id INTEGER PRIMARY KEY,
    table_name TEXT NOT NULL,
    key BLOB NOT NULL,
    generation INTEGER NOT NULL,
    tag INTEGER NOT NULL,
    value BLOB,
    UNIQUE (table_name, key)
) STRICT;

CREATE TABLE statistics (
    id INTEGER PRIMARY KEY,
    table_name TEXT NOT NULL,
    key BLOB NOT NULL,
    statistics TEXT NOT NULL,
    UNIQUE (table_name, key)
) STRICT;
