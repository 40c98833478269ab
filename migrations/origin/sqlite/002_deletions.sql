-- The latest deletions, by which a row is told from an earlier one that had its key. Triggers write it, so
-- nothing here can conflict. A row with no table stands for nothing. More key columns are added as in the log.
CREATE TABLE _hotcell_deleted (
    id INTEGER PRIMARY KEY,
    position,             -- the number of the deletion's entry in the log
    table_name,
    key_1 COLLATE NOCASE  -- so that the index serves keys that ignore case too
);
CREATE INDEX _hotcell_deleted_by_key ON _hotcell_deleted (table_name, key_1, position);

-- Deletions up to a position that are not listed one by one. With `above`, a migration left no key greater than
-- that. Without, any row may have gone: the record was trimmed, or nothing kept it.
CREATE TABLE _hotcell_forgotten (
    table_name TEXT NOT NULL,
    position INTEGER NOT NULL,
    above INTEGER
);
CREATE INDEX _hotcell_forgotten_by_table ON _hotcell_forgotten (table_name, position);
INSERT INTO _hotcell_forgotten SELECT name, (SELECT max(seq) + 1 FROM _hotcell_log), NULL FROM _hotcell_tables;

-- During a write, the rows that stand in its way. A REPLACE deletes those without firing a trigger.
CREATE TABLE _hotcell_threatened (
    table_name,
    key_1
);
