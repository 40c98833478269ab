-- Every relation that an application made, as JSON. `search_path` is pg_catalog, so names come qualified.
WITH RECURSIVE relation AS (
    SELECT class.*, nspname FROM pg_class class JOIN pg_namespace space ON space.oid = relnamespace
    WHERE class.oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't'
        AND nspname !~ '^(pg_|information_schema$|_hotcell($|_))'
), attribute AS (
    SELECT attribute.* FROM pg_attribute attribute JOIN relation ON relation.oid = attrelid
    WHERE attnum > 0 AND NOT attisdropped
), domain(type, base) AS (
    SELECT DISTINCT atttypid, atttypid FROM attribute
    UNION SELECT type, typbasetype FROM domain JOIN pg_type ON oid = base WHERE typtype = 'd'
), part(type, part) AS (
    SELECT DISTINCT atttypid, atttypid FROM attribute WHERE atttypid >= 16384
    UNION SELECT type, inner_type FROM part JOIN pg_type ON oid = part, LATERAL (
        SELECT typbasetype UNION ALL SELECT typelem
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
    ) parts(inner_type) WHERE inner_type >= 16384
), type AS MATERIALIZED (
    SELECT type, base, format_type(base, -1) AS base_name,
        -- Renaming a label or adding a field changes the text of stored values.
        (SELECT md5(string_agg(concat(
            (SELECT array_agg(enumlabel ORDER BY oid) FROM pg_enum WHERE enumtypid = part),
            (SELECT array_agg(atttypid ORDER BY attnum) FROM pg_attribute
             WHERE attrelid = (SELECT typrelid FROM pg_type WHERE oid = part) AND attnum > 0)
        ), ' ' ORDER BY part)) FROM part WHERE part.type = domain.type) AS spelling
    FROM domain JOIN pg_type ON oid = base WHERE typtype <> 'd'
), columns AS (
    SELECT attrelid, json_agg(json_build_object(
        'name', attname,
        'number', attnum,
        'declared', format_type(atttypid, atttypmod),
        'base', base::int8,
        'base_name', base_name,
        'spelling', spelling,
        'not_null', attnotnull,
        'identity', attidentity,
        'generated', attgenerated <> '',
        'is_virtual', attgenerated = 'v',
        -- Naming the table waits for its lock, and only a generated column's expression needs it.
        'default', coalesce(
            pg_get_expr(adbin, CASE attgenerated WHEN '' THEN 0 ELSE adrelid END),
            (SELECT typdefault FROM pg_type WHERE oid = atttypid)),
        'collation', nullif(attcollation, 0)::regcollation::text,
        'deterministic', coalesce(collisdeterministic, true),
        'bytewise', getdatabaseencoding() = 'UTF8' AND CASE collprovider
            WHEN 'c' THEN collcollate IN ('C', 'POSIX')
            WHEN 'd' THEN (
                SELECT datcollate IN ('C', 'POSIX') AND coalesce(to_jsonb(database) ->> 'datlocprovider', 'c') = 'c'
                FROM pg_database database WHERE datname = current_database())
            ELSE false END,
        'references', (
            SELECT min(confrelid::int8) FROM pg_constraint foreign_key
            WHERE conrelid = attrelid AND contype = 'f' AND conkey = ARRAY[attnum]
                AND NOT (SELECT relispartition FROM pg_class WHERE oid = confrelid)
                AND confkey = (SELECT conkey FROM pg_constraint WHERE conrelid = foreign_key.confrelid AND contype = 'p'))
    ) ORDER BY attnum) AS list
    FROM attribute JOIN type ON type = atttypid
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    LEFT JOIN pg_collation ON pg_collation.oid = attcollation
    GROUP BY attrelid
)
SELECT json_build_object(
    'oid', relation.oid::int8,
    'schema', nspname,
    'name', relname,
    'kind', relkind,
    'root', CASE WHEN relispartition THEN coalesce(pg_partition_root(relation.oid)::oid::int8, 0) END,
    'file', relfilenode::int8,
    'attached', CASE WHEN relispartition THEN (
        SELECT string_agg(pg_inherits.xmin::text, ' ' ORDER BY inhrelid)
        FROM pg_partition_ancestors(relation.oid) JOIN pg_inherits ON inhrelid = relid) END,
    'logged', relpersistence = 'p',
    'identity', relreplident,
    'owned', pg_has_role(relowner, 'USAGE')
        AND NOT EXISTS (SELECT FROM pg_publication WHERE pubname = '{state}' AND NOT pg_has_role(pubowner, 'USAGE')),
    -- These are NULL for a table that has just been dropped.
    'readable', (has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(relation.oid, 'SELECT')) IS TRUE,
    'lockable', has_any_column_privilege(relation.oid, 'UPDATE') IS TRUE,
    'row_security', row_security_active(relation.oid),
    'published', (
        SELECT member.oid::int8 FROM pg_publication_rel member JOIN pg_publication ON pg_publication.oid = prpubid
        WHERE prrelid = relation.oid AND pubname = '{state}'),
    -- A new partition has no identity by index, and PostgreSQL 14 may go on leaving an attached one out of the stream.
    'publishes_partitions', relkind = 'p' AND relreplident <> 'i' AND current_setting('server_version_num')::int >= 150000,
    'columns', coalesce(list, '[]'),
    'indexes', (
        SELECT coalesce(json_agg(json_build_object(
            'name', index.relname,
            'primary', indisprimary,
            'identity', indisreplident,
            'immediate', indimmediate,
            'plain', indpred IS NULL AND indexprs IS NULL AND amname = 'btree',
            'columns', (indkey::int2[])[0:indnkeyatts - 1],
            'options', indoption::int2[]
        ) ORDER BY index.relname), '[]')
        FROM pg_index JOIN pg_class index ON index.oid = indexrelid JOIN pg_am ON pg_am.oid = index.relam
        WHERE indrelid = relation.oid AND indisvalid)
) FROM relation LEFT JOIN columns ON attrelid = relation.oid ORDER BY nspname, relname
