//! What a station adds to the database: a schema for its state, and a publication.

use std::time::Duration;

use super::address::Address;
use super::connection::{Connection, Fault, Rows, field, flag};
use super::layout::{Layout, Scope};
use super::publication::Publication;
use super::relation::Relation;
use crate::schema::quote;

const MIGRATIONS: [&str; 2] = [
    include_str!("../../../migrations/origin/postgres/001_state.sql"),
    include_str!("../../../migrations/origin/postgres/002_deletions.sql"),
];
/// The first half of the key of each of our advisory locks: "hotc".
pub const LOCK_CLASS: i32 = 0x686f_7463;
const INSTALL_LOCK: i32 = 0;
/// How long the application's writers may queue behind a table that is being published.
const PUBLISH_WAIT: &str = "200ms";
const LOAD_ATTEMPTS: u32 = 30;
/// How long a slot may take to go after its station has.
const SLOT_LINGER: Duration = Duration::from_secs(3);

pub const PREPARE_FINGERPRINT: &str = include_str!("fingerprint.sql");
pub const FINGERPRINT: &str = "EXECUTE fingerprint";

/// Checks the server, and adds whatever of ours is missing. The connection is of no use after an error.
pub async fn install(connection: &Connection, address: &Address) -> Result<Publication, Fault> {
    check(connection, address).await?;
    let (state, server) = (&address.state, &connection.server);
    let migrate = async {
        let found = connection
            .row(&format!(
                "BEGIN; SELECT pg_advisory_xact_lock({LOCK_CLASS}, {INSTALL_LOCK}); \
             SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{state}'), \
                 EXISTS (SELECT FROM pg_publication WHERE pubname = '{state}')"
            ))
            .await?;
        let format = if flag(&found, 0) { format_version(connection, state).await? } else { 0 };
        for migration in &MIGRATIONS[format..] {
            connection.run(&migration.replace("{state}", state)).await?;
        }
        if !flag(&found, 1) {
            connection.run(&format!("CREATE PUBLICATION {state}")).await?;
        }
        let publication = Publication::repair(connection, state).await?;
        connection.run("COMMIT").await.map(|_| publication)
    };
    match migrate.await {
        Err(fault) if fault.code() == "42501" => {
            let owner =
                format!("ROLLBACK; SELECT nspowner::regrole FROM pg_namespace WHERE nspname = '{state}'");
            let right = match connection.rows(&owner).await?.first().map(|row| field::<String>(row, 0)) {
                Some(Ok(owner)) if owner != server.user && owner != quote(&server.user) => owner,
                _ => format!("CREATE ON DATABASE {}", quote(&server.database)),
            };
            let user = quote(&server.user);
            Err(Fault::Lost(format!("cannot set up schema {state} ({fault}); run GRANT {right} TO {user};")))
        }
        result => result,
    }
}

async fn format_version(connection: &Connection, state: &str) -> Result<usize, Fault> {
    let format = field(&connection.row(&format!("SELECT format FROM {state}.origin")).await?, 0)?;
    if format > MIGRATIONS.len() {
        return Err(Fault::Lost(format!(
            "schema {state} has format {format}, from a newer hotcell; upgrade this one"
        )));
    }
    Ok(format)
}

pub async fn check(connection: &Connection, address: &Address) -> Result<(), Fault> {
    let row = connection
        .row(
            "SELECT current_setting('wal_level') = 'logical', \
             (SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = session_user) \
                 OR coalesce(pg_has_role(to_regrole('rds_replication')::oid, 'USAGE'), false), \
             strpos(current_setting('synchronous_standby_names'), '*') = 0",
        )
        .await?;
    let role =
        format!("the role may not replicate; run ALTER ROLE {} REPLICATION;", quote(&connection.server.user));
    let faults = [
        "wal_level is too low; run ALTER SYSTEM SET wal_level = logical; and restart PostgreSQL",
        &role,
        "the * in synchronous_standby_names would count a station as a standby that keeps commits safe; \
         run ALTER SYSTEM SET synchronous_standby_names = '...'; with the standbys' names, and reload",
    ];
    let mut found: Vec<String> =
        (0..faults.len()).filter(|at| !flag(&row, *at)).map(|at| faults[at].into()).collect();
    for schema in &address.schemas {
        let exists =
            format!("SELECT FROM pg_namespace WHERE nspname = {}", super::types::text_literal(schema));
        if connection.rows(&exists).await?.is_empty() {
            found.push(format!(
                "search_path names no schema; correct it, or run CREATE SCHEMA {};",
                quote(schema)
            ));
        }
    }
    if found.is_empty() { Ok(()) } else { Err(Fault::Lost(found.join(" Also, "))) }
}

/// The schema, as one snapshot showed it.
pub struct Survey {
    pub layout: Layout,
    pub publication: Publication,
    pub fingerprint: String,
}

/// Brings the publication up to date with the tables.
pub async fn survey(connection: &Connection, scope: &Scope<'_>, previous: &Layout) -> Result<Survey, Fault> {
    let found = load(connection, scope, previous).await?;
    let (state, layout) = (&scope.address.state, &found.layout);
    let drop = |name| format!("ALTER PUBLICATION {state} DROP TABLE {name}");
    // The lock waits for writers, whose earlier changes would otherwise commit later yet never be streamed.
    let add = |name| format!("LOCK TABLE {name} IN SHARE MODE; ALTER PUBLICATION {state} ADD TABLE {name}");
    let list = |name| format!("ALTER PUBLICATION {state} ADD TABLE {name}");
    let statements: Vec<String> = (layout.harmed.iter().map(drop))
        .chain(layout.unpublished.iter().map(add))
        .chain(layout.unlisted.iter().map(list))
        .collect();
    if statements.is_empty() {
        return Ok(found);
    }
    for statement in statements {
        match connection.run(&format!("SET LOCAL lock_timeout = '{PUBLISH_WAIT}'; {statement}")).await {
            Ok(_) => {}
            Err(fault @ Fault::Lost(_)) => return Err(fault),
            Err(fault) if fault.code() == "42501" => {
                tracing::warn!(
                    "the station may not change its publication; as a superuser, run {statement};"
                );
            }
            // The table is busy or gone, or another station was first.
            Err(fault) => tracing::debug!(%fault, "the publication was not changed"),
        }
    }
    load(connection, scope, previous).await
}

async fn load(connection: &Connection, scope: &Scope<'_>, previous: &Layout) -> Result<Survey, Fault> {
    let state = &scope.address.state;
    let sql = format!(
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SET LOCAL search_path = pg_catalog; {FINGERPRINT}; \
         SELECT id FROM {state}.origin; {}; {}",
        Publication::query(state),
        describe(state)
    );
    let results = run_beside_migrations(connection, &sql).await?;
    let [_, _, fingerprint, origin, publication, described] =
        <[Rows; 6]>::try_from(results).map_err(|_| Fault::garbled())?;
    let only = |rows: &Rows| field(rows.first().ok_or_else(Fault::garbled)?, 0);
    let relations = relations(&described)?;
    Ok(Survey {
        layout: Layout::new(only(&origin)?, &relations, scope, previous),
        publication: Publication::parse(&publication, state)?,
        fingerprint: only(&fingerprint)?,
    })
}

/// The query that gives [`relations`].
pub fn describe(state: &str) -> String {
    include_str!("catalog.sql").replace("{state}", state)
}

pub fn relations(described: &Rows) -> Result<Vec<Relation>, Fault> {
    let relation = |row| serde_json::from_str(&field::<String>(row, 0)?).map_err(|_| Fault::garbled());
    described.iter().map(relation).collect()
}

pub async fn run_beside_migrations(connection: &Connection, sql: &str) -> Result<Vec<Rows>, Fault> {
    let mut attempts = 1..LOAD_ATTEMPTS;
    loop {
        match connection.run(sql).await {
            // A migration holds a table's lock, or has dropped something that the snapshot still shows.
            Err(fault) if ["55P03", "XX000"].contains(&fault.code()) && attempts.next().is_some() => {}
            result => return result,
        }
    }
}

pub async fn has_state(connection: &Connection, state: &str) -> Result<bool, Fault> {
    Ok(!connection.rows(&format!("SELECT FROM pg_namespace WHERE nspname = '{state}'")).await?.is_empty())
}

/// The names of the stations' slots.
pub async fn slots(connection: &Connection, state: &str) -> Result<Vec<String>, Fault> {
    let sql = format!(
        "SELECT slot_name FROM pg_replication_slots WHERE database = current_database() AND slot_name ~ '^{state}_[0-9a-f]{{8}}$'"
    );
    connection.rows(&sql).await?.iter().map(|row| field(row, 0)).collect()
}

pub async fn uninstall(connection: &Connection, address: &Address, keep_state: bool) -> Result<(), Fault> {
    let state = &address.state;
    let deadline = tokio::time::Instant::now() + SLOT_LINGER;
    while !slots(connection, state).await?.is_empty() {
        if tokio::time::Instant::now() > deadline {
            return Err(Fault::Lost(
                "a station is serving this database, and would attach again; stop it first".into(),
            ));
        }
        tokio::time::sleep(SLOT_LINGER / 100).await;
    }
    let mut sql = format!("DROP PUBLICATION IF EXISTS {state};");
    if !keep_state && has_state(connection, state).await? {
        format_version(connection, state).await?;
        sql += &format!("DROP SCHEMA {state} CASCADE");
    }
    connection.run(&sql).await.map(drop)
}
