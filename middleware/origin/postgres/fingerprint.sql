-- Moves with every schema change, since each one writes a row of one of these catalogs.
PREPARE fingerprint AS
WITH class AS (SELECT oid, relkind, xmin FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't')
SELECT count(*) || ' ' || sum(xmin::text::int8) FROM (
    SELECT xmin FROM class
    UNION ALL SELECT xmin FROM pg_attribute
        WHERE attrelid = ANY (ARRAY(SELECT oid FROM class WHERE relkind IN ('r', 'p', 'c'))) AND attnum > 0
    UNION ALL SELECT xmin FROM pg_index WHERE indisreplident
    UNION ALL SELECT xmin FROM pg_constraint WHERE oid >= 16384 AND contype = 'f'
    UNION ALL SELECT xmin FROM pg_type WHERE oid >= 16384 AND typtype IN ('d', 'e', 'r')
    UNION ALL SELECT xmin FROM pg_enum
    UNION ALL SELECT xmin FROM pg_inherits
    UNION ALL SELECT xmin FROM pg_namespace
    UNION ALL SELECT xmin FROM pg_publication
    UNION ALL SELECT xmin FROM pg_publication_rel
    UNION ALL SELECT xmin FROM pg_auth_members
    UNION ALL SELECT '0' FROM pg_roles WHERE rolname = current_user AND (rolsuper OR rolbypassrls)
) written
