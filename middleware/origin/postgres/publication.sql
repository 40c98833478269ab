-- Our publication, as JSON. Columns that later versions of PostgreSQL added are read by way of `to_jsonb`.
WITH publication AS (
    SELECT *, xmin AS written, to_jsonb(pg_publication) ->> 'pubgencols' AS generated
    FROM pg_publication WHERE pubname = '{state}'
), entry AS (
    SELECT member.oid, prrelid, coalesce(to_jsonb(member) ->> 'prqual', to_jsonb(member) ->> 'prattrs') IS NULL AS whole
    FROM pg_publication_rel member JOIN publication ON publication.oid = prpubid
)
SELECT json_build_object(
    'version', oid || ' ' || written,
    'all_tables', puballtables,
    'all_changes', pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT pubviaroot,
    -- One for all tables is made anew, and so loses the option.
    'lacks_generated', coalesce(generated <> 's' OR (puballtables AND generated = 's'), false),
    'entries', (SELECT coalesce(json_object_agg(prrelid, entry.oid::int8), '{}') FROM entry WHERE whole),
    'filtered', ARRAY(SELECT prrelid::regclass::text FROM entry WHERE NOT whole)
) FROM publication
