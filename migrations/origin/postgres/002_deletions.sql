-- The latest deletion of each key, by which a row is told from an earlier one that had its key.
CREATE TABLE {state}.deleted (
    table_name text,
    -- A key's hash is odd. 0 stands for deletions that are not listed, such as a TRUNCATE's, and 2 for a gap in the feed.
    key_hash bigint,
    position bigint NOT NULL,
    -- The low 32 bits of the deleting transaction's id.
    xid bigint,
    PRIMARY KEY (table_name, key_hash)
);
CREATE INDEX ON {state}.deleted (position) WHERE key_hash % 2 <> 0;

UPDATE {state}.origin SET format = 2;
