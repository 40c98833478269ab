-- No table changes. A transaction in the outbox may now have `held`, which an earlier release cannot read.
SELECT 1 WHERE 0;
