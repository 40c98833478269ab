-- What stations keep in a PostgreSQL origin. {state} is the name of their schema.
CREATE SCHEMA {state};

CREATE TABLE {state}.origin (
    id text PRIMARY KEY,
    format integer NOT NULL,
    -- The highest position among the outcomes that were discarded.
    horizon bigint
);
INSERT INTO {state}.origin (id, format) VALUES (replace(gen_random_uuid()::text, '-', ''), 1);

CREATE TABLE {state}.outcome (
    sender bytea,
    seq bigint,
    outcome bytea NOT NULL,
    number bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    position bigint NOT NULL DEFAULT pg_current_wal_insert_lsn() - '0/0',
    decided_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (sender, seq)
);

-- Each sender's highest discarded outcome.
CREATE TABLE {state}.discarded (
    sender bytea PRIMARY KEY,
    seq bigint NOT NULL,
    number bigint NOT NULL
);
CREATE INDEX ON {state}.discarded (number);

-- The text as a value of the sample's type, or NULL if it is none: a key of the wrong type names no row.
CREATE FUNCTION {state}.parse(spelling text, sample anyelement) RETURNS anyelement LANGUAGE plpgsql STABLE AS $$
BEGIN
    sample := spelling;
    RETURN sample;
EXCEPTION WHEN data_exception OR syntax_error OR integrity_constraint_violation THEN
    RETURN NULL;
END
$$;
